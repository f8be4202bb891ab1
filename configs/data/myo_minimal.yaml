# Fit on one second of each gesture, score the seven trials.
name: myo_minimal
window_s: 0.25
step_s: 0.05
highpass_hz: null

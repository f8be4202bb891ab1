# Fit on each person's first session, score the later ones. The second after each cue is left out of both.
name: myo_readings
window_s: 0.25
step_s: 0.05
highpass_hz: null

# Fit on day 1, score the other 29 days.
name: myo_days
window_s: 0.25
step_s: 0.05
highpass_hz: null

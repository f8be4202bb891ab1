# Fit on `training`, score the four trials with the band turned by 45 degrees.
name: myo_shift
window_s: 0.25
step_s: 0.05
highpass_hz: null

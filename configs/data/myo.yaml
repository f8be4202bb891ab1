# Fit on `training0`, score `Test0` and `Test1`. Windows of 52 samples, step 5, unfiltered.
name: myo
window_s: 0.26
step_s: 0.025
highpass_hz: null
options:
  pretraining: false # also fit on the 19 pre-training people

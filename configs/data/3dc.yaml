# Fit on the four `train` cycles, score the four `test` cycles.
name: 3dc
window_s: 0.25
step_s: 0.025
highpass_hz: 20

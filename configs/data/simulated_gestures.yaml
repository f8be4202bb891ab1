# CNN-FGR's setting: windows of 264 samples, step 100. The last third of the repetitions is scored.
name: simulated_gestures
window_s: 0.132
step_s: 0.05
highpass_hz: 20
options:
  repetitions: 6
  duration_s: 3.0
  rest: false
  electrode_shift_mm: 3.0 # between the training and the test session

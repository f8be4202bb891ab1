# Fit on one session, score another in which the band has turned.
name: simulated_armband
window_s: 0.25
step_s: 0.05
highpass_hz: 20
options:
  repetitions: 3 # in each session
  duration_s: 2.0
  turn_deg: 45.0

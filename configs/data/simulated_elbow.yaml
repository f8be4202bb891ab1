# Elbow angle and torque. The last trial is scored; data.split=repetitions leaves one trial out.
name: simulated_elbow
window_s: 0.3
step_s: 0.05
highpass_hz: 20
options:
  repetitions: 5
  cycles: 5 # of 4 s, in each trial
  transducers: 1
  probe_slip_mm: 0.8

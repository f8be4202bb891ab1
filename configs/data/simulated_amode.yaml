# Wrist and finger gestures from A-mode bursts and monopolar sEMG. The last third of the repetitions is scored.
name: simulated_amode
window_s: 0.2
step_s: 0.05
highpass_hz: 10
options:
  repetitions: 6
  bursts: 2 # of 100 frames, in each repetition; the published protocol has 5
  transducers: 1
  probe_slip_mm: 0.4

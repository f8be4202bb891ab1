# The cascade's protocol, scored at every frame of the third set. Its published size is in the comments.
name: simulated_hand
window_s: 0.1
step_s: 0.016666667 # one frame, or 16 sEMG samples
highpass_hz: 20
options:
  cycles: 4 # 13
  image_size: 112 # 560
  trim_s: 0.0 # 3
  probe_drift: 0.015 # between sets, as a share of the image's side

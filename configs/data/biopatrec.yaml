# Fit on repetitions 1 and 2, score 3. The windows are CNN-FGR's: 264 samples, step 100.
name: biopatrec
window_s: 0.132
step_s: 0.05
highpass_hz: 20
options:
  contraction_share: 0.7 # the central part of each cued contraction

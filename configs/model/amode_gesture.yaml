task: classification
step_s: 0.05
inputs:
  amode:
    window_s: 0.2
    features: {name: depth_rms, skip: 50, layer: null, layers: 10}
    scaling: channel
  emg:
    stages:
      - {name: derivation, channel: null} # M1 to M4, MA, B1 or B2; null keeps every channel
      - {name: butterworth, low_hz: 10, high_hz: 500, order: 3}
    window_s: 0.2
    features: {name: time_domain, set: hudgins}
    scaling: element
network:
  name: lda # or svm, mlp, rest_gate
  pca: {amode: 30}

task: classification
step_s: ${data.step_s}
inputs:
  emg:
    stages:
      - {name: butterworth, low_hz: "${data.highpass_hz}", high_hz: null, order: 4}
    window_s: ${data.window_s}
    features: {name: log_covariance, bands: 3, mains_hz: []}
    scaling: none
network: {name: lda, shrinkage: 0.1}

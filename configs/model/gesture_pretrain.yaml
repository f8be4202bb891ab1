task: classification
step_s: ${data.step_s}
inputs:
  emg:
    stages:
      - {name: butterworth, low_hz: "${data.highpass_hz}", high_hz: null, order: 4}
    window_s: ${data.window_s}
    features: {name: band_covariance, bands: 3, mains_hz: [50, 60]}
    scaling: none
network: {name: population_net, width: 16}

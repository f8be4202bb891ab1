task: classification
step_s: ${data.step_s}
inputs:
  emg:
    stages:
      - {name: butterworth, low_hz: "${data.highpass_hz}", high_hz: null, order: 4}
    window_s: ${data.window_s}
    features: {name: band_covariance, bands: 3, mains_hz: [50, 60]}
    scaling: none # a shifted covariance is no longer one; the network whitens instead
network:
  name: covariance_net
  components: 16
  shrinkage: 0.5
  drift: 1.0
  centres: 1024
  least_temperature: 0.14

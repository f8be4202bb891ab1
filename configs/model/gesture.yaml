task: classification
step_s: ${data.step_s}
inputs:
  emg:
    stages:
      - {name: butterworth, low_hz: "${data.highpass_hz}", high_hz: null, order: 4}
    window_s: ${data.window_s}
    features: {name: band_covariance, bands: 3, mains_hz: [50, 60]}
    scaling: none # a shifted covariance is no longer one; the network whitens instead
network: # docs/gesture.md explains each setting
  name: covariance_net
  components: 16
  shrinkage: 0.6
  drift: 1.0
  focus: 0.5
  centres: 1024
  skip_onsets: true
  least_temperature: 0.14

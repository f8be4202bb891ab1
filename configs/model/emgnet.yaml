task: classification
step_s: ${data.step_s}
inputs:
  emg:
    stages:
      - {name: butterworth, low_hz: "${data.highpass_hz}", high_hz: null, order: 4}
    window_s: ${data.window_s}
    features: {name: wavelet_map, wavelet: mexh, scales: 32, band_hz: null, time_bins: null}
    scaling: channel
network: {name: emgnet, widths: [16, 32, 32, 64]}

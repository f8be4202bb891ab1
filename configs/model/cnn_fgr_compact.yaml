task: classification
step_s: ${data.step_s}
inputs:
  emg:
    stages:
      - {name: butterworth, low_hz: "${data.highpass_hz}", high_hz: null, order: 4}
      - {name: neighbours}
    window_s: ${data.window_s}
    features: {name: wavelet_map, wavelet: gaus1, band_hz: [20, 450], scales: 8, time_bins: 5}
    scaling: channel
network: {name: cnn_fgr, kernel: 3, widths: [16, 32, 32, 64], dropout: 0.2}

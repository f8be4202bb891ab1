task: classification
step_s: 0.05
inputs:
  emg:
    stages:
      - {name: butterworth, low_hz: "${data.highpass_hz}", high_hz: null, order: 4}
    window_s: 0.132
    features: {name: wavelet_map, wavelet: gaus1, scales: 64}
    scaling: channel
network: {name: cnn_fgr, kernel: 5, widths: [16, 32, 32, 64], dropout: 0.5, final_relu: true}

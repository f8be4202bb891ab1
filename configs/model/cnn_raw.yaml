task: classification
step_s: ${data.step_s}
inputs:
  emg:
    stages:
      - {name: butterworth, low_hz: "${data.highpass_hz}", high_hz: null, order: 4}
    window_s: ${data.window_s}
    features: {name: raw_map}
    scaling: channel
network: {name: cnn_fgr, kernel: 5, widths: [16, 32, 32, 64], dropout: 0.5, final_relu: true}

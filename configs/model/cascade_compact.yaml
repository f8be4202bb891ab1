defaults:
  - cascade
  - _self_

step_s: ${data.step_s}
inputs:
  emg:
    pad: true
    features: {bins: 2, log: true}
network:
  upsampling_widths: [4]
  downsampling_widths: [16, 32]
  hidden: 64
  context: 16
  dropout: 0.1

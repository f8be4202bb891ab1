task: regression
step_s: ${data.step_s} # in the paper one frame at 60 Hz, or 16 sEMG samples at 960 Hz
inputs:
  emg:
    stages:
      - {name: channels, keep: null}
      - {name: butterworth, low_hz: 20, high_hz: 450, order: 4, zero_phase: false}
      - {name: envelope, cutoff_hz: 6, order: 4, zero_phase: false}
    window_s: 0.1
    features: {name: envelope_spectrum}
    scaling: column # each channel as a whole, as in the paper, so that empty bins stay empty
  bmode:
    stages:
      - {name: crop, box: "${data.crop}"}
      - {name: block_correlation, block: 16, floor: 10}
    features: {name: latest}
    scaling: global # a block's own mean and deviation do not survive a move of the probe
  ultrasound:
    features: {name: latest}
    scaling: element
network:
  name: cascade
  upsampling: true
  adapter: false
  upsampling_widths: [8, 3, 1]
  downsampling_widths: [3, 8, 16, 32, 64]
  hidden: 100
  context: 4
  scaled_start: true

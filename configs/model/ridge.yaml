task: regression
step_s: ${data.step_s}
inputs:
  emg:
    stages:
      - {name: butterworth, low_hz: "${data.highpass_hz}", high_hz: 450, order: 4}
      - {name: envelope, cutoff_hz: null} # only rectifies
      - {name: averages, times_s: [0.05, 0.2, 0.8, 3.2]}
    features: {name: root, power: 1} # the newest magnitudes
    scaling: none # the network scales their logarithms
  bmode:
    stages:
      - {name: crop, box: "${data.crop}"}
      - {name: grid, cells: [35, 35]} # 16 pixels apart in an image of 560 x 560
    scaling: global # so that the noise of dark blocks is not blown up
  amode:
    stages:
      - {name: echo_envelope}
      - {name: grid, cells: [null, 64]}
  ultrasound:
    stages: []
network:
  name: ridge
  log: [emg]
  penalty: null # null: chosen within the training data
  most_frames: 20000

task: regression
step_s: ${data.step_s}
inputs:
  emg:
    stages:
      - {name: butterworth, low_hz: "${data.highpass_hz}", high_hz: 450, order: 4}
      - {name: envelope, cutoff_hz: null} # only rectifies
      - {name: averages, times_s: [0.05, 0.15, 0.4, 1, 2.5, 7.5, [0.1, 1], [0.1, 4], [0.1, 16], [1, 0.1], [8, 0.2]]}
    features: {name: root, power: 0.25}
  bmode:
    stages:
      - {name: crop, box: "${data.crop}"}
      - {name: grid, cells: [35, 4], flow: true}
      - {name: averages, times_s: [0.016, 0.065, 0.26, 1]}
    features: {name: flow_maps, power: 0.5}
    scaling: channel
  amode:
    stages:
      - {name: echo_envelope}
      - {name: grid, cells: [null, 64]}
      - {name: averages, times_s: [0.016, 0.065, 0.26, 1]}
  ultrasound:
    stages:
      - {name: averages, times_s: [0.016, 0.065, 0.26, 1]}
network:
  name: motion
  width: 128
  noise: 0.25
  dropout: 0.1
  sensor_dropout: 0.1

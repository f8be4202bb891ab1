defaults:
  - cascade
  - _self_

inputs:
  emg:
    pad: true
    features: {bins: 2, log: true, floor: 0.001}
    scaling: element
  bmode:
    stages:
      - {name: crop, box: "${data.crop}"}
      - {name: block_correlation, block: 16, floor: 10}
      - {name: grid, cells: [35, 5]} # depth tells more than width, and the network works on a seventh of the map
network:
  upsampling_widths: [4]
  downsampling_widths: [12]
  hidden: 64
  context: 8
  stride: 3
  dropout: 0.1
  scaled_start: false

# @package _global_
defaults:
  - override /model: motion

fit:
  validation_share: 0
  batch_size: 128
  steps_per_epoch: 100
  learning_rate: 0.008
  weight_decay: 0.1
  augment:
    emg:
      - {name: gain, sd: 0.04, axis: 1}
    bmode:
      - {name: shift, sd: 1.0, axis: 1, circular: false}
      - {name: shift, sd: 0.12, axis: 2, circular: false}
trainer:
  max_epochs: 15

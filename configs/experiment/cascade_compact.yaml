# @package _global_
defaults:
  - override /model: cascade_compact

fit:
  batch_size: 12
  sequence_s: 0.3
  steps_per_epoch: 60
  learning_rate: 0.004
  patience: 15
  augment:
    emg:
      - {name: gain, sd: 0.1, axis: 1, log: true}
trainer:
  max_epochs: 20

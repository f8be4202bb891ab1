# @package _global_
defaults:
  - override /model: cnn_raw

fit:
  epoch_share: 0.5
trainer:
  max_epochs: 20

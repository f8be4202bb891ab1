# @package _global_
defaults:
  - override /model: cnn_fgr

fit:
  batch_size: 8
  learning_rate: 0.002
trainer:
  max_epochs: 20
  precision: fastest

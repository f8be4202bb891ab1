# @package _global_
defaults:
  - override /model: cascade

fit:
  batch_size: 4
  sequence_s: 0.4
  learning_rate: 0.002
  patience: 15
trainer:
  max_epochs: 40

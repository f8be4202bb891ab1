# @package _global_
defaults:
  - override /model: emgnet

fit:
  batch_size: 32
  epoch_share: 0.25
trainer:
  max_epochs: 20

# @package _global_
defaults:
  - override /model: amode_gesture

data:
  modalities: [amode] # or [emg], or [amode, emg] to fuse them
trainer:
  max_epochs: 30 # for mlp

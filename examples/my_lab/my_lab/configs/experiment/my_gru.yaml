# @package _global_
defaults:
  - td_lda # for its filter and features
  - _self_

model:
  network: {name: my_gru}
  decision: {name: dwell}
fit:
  objective: {name: focal}
  learning_rate: 0.01
trainer:
  max_epochs: 10

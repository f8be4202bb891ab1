# @package _global_
# The compact cascade as a starting point for `transfer`: give it several people.
defaults:
  - override /model: cascade_compact

model:
  network:
    adapter: true
fit:
  scale_each_subject: true
  batch_size: 20
  sequence_s: 0.3
  steps_per_epoch: 100
  learning_rate: 0.004
  patience: 15
  augment:
    emg:
      - {name: gain, sd: 0.15, axis: 1, log: true}
      - {name: shift, sd: 0.3, axis: 1, first: 8} # Ninapro's first eight electrodes form a ring
trainer:
  max_epochs: 18

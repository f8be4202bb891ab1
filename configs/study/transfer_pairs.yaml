title: Transfer between pairs of people
description: The cascade is fitted on one person, then its first stage on a fifth of another's training data.
data: ninapro_db1
settings: experiment=cascade_compact transfer.fraction=0.2
scores: [moving_smoothed_nrmse, moving_smoothed_r, nrmse, r]
methods:
  none: {pretrain_on: each, transfer: transfer.strategy=none}
  upsampling: {pretrain_on: each, transfer: transfer.strategy=upsampling}
  scratch_on_all: # the person's whole training set, and nobody else's

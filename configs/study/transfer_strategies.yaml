title: Transfer strategies
description: A network is pretrained on everyone else, then adapted on a fifth of the new person's training data.
data: ninapro_db1
settings: experiment=cascade_pretrain transfer.fraction=0.2
methods:
  none: {pretrain_on: others, transfer: transfer.strategy=none}
  normalisation: {pretrain_on: others, transfer: transfer.strategy=normalisation}
  head: {pretrain_on: others, transfer: transfer.strategy=head}
  upsampling: {pretrain_on: others, transfer: transfer.strategy=upsampling}
  freeze_downsampling: {pretrain_on: others, transfer: transfer.strategy=freeze_downsampling}
  all: {pretrain_on: others, transfer: transfer.strategy=all}
  scratch_on_share: {pretrain_on: others, transfer: transfer.strategy=scratch} # takes the architecture, not the weights
  scratch_on_all: # the person's whole training set, and nobody else's

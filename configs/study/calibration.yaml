title: How long to calibrate
description: A decoder pretrained on everyone else is adapted on more and more of the new person's training data, beside a new fit on the same.
data: ninapro_db1
settings: experiment=motion_pretrain
methods:
  transfer_5: {pretrain_on: others, transfer: transfer.fraction=0.05}
  transfer_10: {pretrain_on: others, transfer: transfer.fraction=0.1}
  transfer_20: {pretrain_on: others, transfer: transfer.fraction=0.2}
  transfer_40: {pretrain_on: others, transfer: transfer.fraction=0.4}
  transfer_100: {pretrain_on: others, transfer: transfer.fraction=1}
  new_5: {pretrain_on: others, transfer: transfer.fraction=0.05 transfer.strategy=new}
  new_10: {pretrain_on: others, transfer: transfer.fraction=0.1 transfer.strategy=new}
  new_20: {pretrain_on: others, transfer: transfer.fraction=0.2 transfer.strategy=new}
  new_40: {pretrain_on: others, transfer: transfer.fraction=0.4 transfer.strategy=new}
  new_100: {pretrain_on: others, transfer: transfer.fraction=1 transfer.strategy=new}

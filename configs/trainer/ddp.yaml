# Every GPU of each node. Without GPUs, trainer.devices=N starts N processes that talk through gloo.
defaults:
  - gpu
  - _self_

accelerator: auto
strategy: ddp
devices: auto
num_nodes: 1

defaults:
  - base
  - data: simulated_hand
  - trainer: cpu
  - logger: wandb
  - transfer: default
  - _self_

checkpoint: ??? # a file, a run folder, or the name of a packaged checkpoint
fit: {} # changes to the checkpoint's own `fit` settings
# model.decision and model.adapter replace the checkpoint's own
trainer:
  max_epochs: 20

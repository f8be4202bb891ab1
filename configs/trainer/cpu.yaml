# Any argument of Lightning's Trainer can be set, as in trainer.max_epochs=5.
accelerator: cpu
devices: 1
max_epochs: 30
precision: 32-true # or fastest: mixed precision where the hardware has it
enable_progress_bar: true

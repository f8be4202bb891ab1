defaults:
  - _self_
  - data: simulated_gestures
  - model: null
  - trainer: cpu
  - logger: wandb
  - experiment: cnn_fgr_compact

experiment_name: ${hydra:runtime.choices.experiment}
seed: 0
run_dir: null # default: a new folder under runs/
resume: false # carry on from the last checkpoint in run_dir
overwrite: false # replace a run that run_dir already holds

data:
  name: ???
  root: null # default: $MYOFUSE_DATA/<name>
  subjects: null # default: everyone, in one decoder
  modalities: null # default: all that both the model and the data have
  options: {} # passed to the dataset's loader

  split: protocol # or repetitions, sessions, subjects: hold out fold `fold` of `folds`
  folds: null # default: leave one out
  fold: 0
  fold_seed: null # shuffles the folds
  train_repetitions: null # fit on the first K only
  score_on: test # or val, to choose between methods without looking at the test set

  # The dataset's own signal protocol, which models refer to.
  window_s: 0.25
  step_s: 0.025
  highpass_hz: 20
  crop: null # top, left, height, width of the image within a video frame
  test_video_shift: null # rows and columns by which test video is moved, to measure robustness

fit:
  validation_share: 0.2 # of the training repetitions; 0 fits on all of them for a fixed number of epochs
  patience: 8 # epochs without a better validation score
  batch_size: 64
  sequence_s: 0 # outputs per training example, as a duration; 0 is one
  epoch_share: 1.0 # of the training windows that one epoch draws; overlapping windows are largely redundant
  learning_rate: 0.003
  weight_decay: 0.01
  label_smoothing: 0.0
  augment: {} # by modality, a list of augmentations of its features
  moved_probe: null # {copies: N, ...}: extra copies of the training video with the probe moved

cache:
  dir: null # default: $MYOFUSE_CACHE, or ~/.cache/myofuse
  max_gb: 20

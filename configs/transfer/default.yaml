strategy: auto # upsampling where the network has that stage; see docs/transfer.md
fraction: null # of the new person's training data; default: all of it. The cascade's paper takes 0.2
compare_scratch: false # also fit a new network on the same calibration data
steps_per_epoch: 40 # fixed, so that a short calibration is not also a short training
learning_rate_factor: {upsampling: 3.0} # by strategy, times the checkpoint's own; otherwise 1
safe: true # judge on held-out calibration data, stop early, and keep the parent where it is better

title: Number of sEMG channels
description: The cascade on the best two, three and four channels, chosen for each person on validation data.
data: simulated_hand
settings: experiment=cascade_compact data.modalities=[emg]
scores: [moving_smoothed_nrmse, moving_smoothed_r, nrmse, r]
methods:
  two: {best_channels: 2}
  three: {best_channels: 3}
  four: {best_channels: 4}

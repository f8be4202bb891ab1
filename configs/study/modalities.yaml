title: Modalities
description: The cascade on sEMG, on ultrasound, and on both.
data: tibialis
settings: experiment=cascade_compact
scores: [moving_smoothed_nrmse, moving_smoothed_r, nrmse, r, validation_moving_smoothed_nrmse, validation_moving_smoothed_r]
methods:
  emg: data.modalities=[emg]
  ultrasound: data.modalities=[ultrasound]
  both: data.modalities=[emg,ultrasound]

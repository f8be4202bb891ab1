title: The upsampling stage
description: The cascade with and without its first stage.
data: ninapro_db1
settings: experiment=cascade_compact
scores: [moving_smoothed_nrmse, moving_smoothed_r, nrmse, r]
methods:
  without: model.network.upsampling=false
  with: model.network.upsampling=true

title: Kernel sizes
description: CNN-FGR with square kernels of four sizes.
data: biopatrec
settings: experiment=cnn_fgr_compact
methods:
  kernel_3: model.network.kernel=3
  kernel_5: model.network.kernel=5
  kernel_7: model.network.kernel=7
  kernel_9: model.network.kernel=9

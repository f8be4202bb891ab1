title: Kernel sizes
description: CNN-FGR with square kernels of four sizes, on the complex Gaussian wavelet as in its paper.
data: biopatrec
settings: experiment=cnn_fgr_compact model.inputs.emg.features.wavelet=cgau1 fit.validation_share=0
methods:
  kernel_3: model.network.kernel=3
  kernel_5: model.network.kernel=5
  kernel_7: model.network.kernel=7
  kernel_9: model.network.kernel=9

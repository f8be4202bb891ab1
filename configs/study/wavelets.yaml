title: Wavelets
description: CNN-FGR on the maps of six mother wavelets.
data: biopatrec
settings: experiment=cnn_fgr_compact fit.validation_share=0
methods:
  gaus1: model.inputs.emg.features.wavelet=gaus1
  mexh: model.inputs.emg.features.wavelet=mexh
  cmor: model.inputs.emg.features.wavelet=cmor
  shan: model.inputs.emg.features.wavelet=shan
  fbsp: model.inputs.emg.features.wavelet=fbsp
  cgau1: model.inputs.emg.features.wavelet=cgau1

title: Wavelet map against raw signal
description: CNN-FGR in full, on wavelet maps and on the filtered signal itself. Nothing else differs.
data: biopatrec
settings: experiment=cnn_fgr
methods:
  raw: model=cnn_raw model.step_s=0.05 model.inputs.emg.window_s=0.132
  map: model=cnn_fgr

title: Wavelet map against raw signal
description: CNN-FGR's network on wavelet maps, and on the filtered signal itself.
data: biopatrec
methods:
  raw: experiment=cnn_raw
  map: experiment=cnn_fgr_compact

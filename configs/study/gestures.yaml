title: Gesture decoders
description: The recommended decoder beside Hudgins' baseline and CNN-FGR.
data: 3dc
methods:
  td_lda: experiment=td_lda
  cnn_fgr_compact: experiment=cnn_fgr_compact
  gesture: experiment=gesture

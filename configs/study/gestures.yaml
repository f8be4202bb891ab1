title: Gesture decoders
description: The recommended decoder beside Hudgins' baseline, plain log-covariance and CNN-FGR.
data: 3dc
methods:
  td_lda: experiment=td_lda
  logcov_lda: experiment=logcov_lda
  cnn_fgr_compact: experiment=cnn_fgr_compact fit.validation_share=0 # fits on as many repetitions as the others
  gesture: experiment=gesture

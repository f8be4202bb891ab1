title: CNN-FGR and its rivals
description: The feature sets, classifiers and networks that CNN-FGR's paper compares it with.
data: biopatrec
methods: # the networks fit on as many repetitions as the classical methods
  cnn_fgr_compact: experiment=cnn_fgr_compact fit.validation_share=0
  td_ar_pnn: experiment=td_ar_pnn
  td_wpt_pnn: experiment=td_wpt_pnn
  etd_lda: experiment=etd_lda
  etd_svm: experiment=etd_svm
  sampen_lda: experiment=sampen_lda
  sampen_svm: experiment=sampen_svm
  cnn_raw: experiment=cnn_raw fit.validation_share=0
  emgnet: experiment=emgnet fit.validation_share=0

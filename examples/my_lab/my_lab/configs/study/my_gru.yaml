title: A GRU against LDA
data: simulated_gestures
methods:
  lda: experiment=td_lda
  gru: experiment=my_gru
  gru_cross_entropy: experiment=my_gru fit.objective=cross_entropy

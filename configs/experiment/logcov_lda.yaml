# @package _global_
defaults:
  - override /model: logcov_lda

# @package _global_
defaults:
  - override /model: etd_lda

# @package _global_
defaults:
  - override /model: sampen_svm

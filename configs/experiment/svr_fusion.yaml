# @package _global_
defaults:
  - override /model: svr_fusion

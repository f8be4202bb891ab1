# @package _global_
defaults:
  - override /model: td_ar_pnn

# @package _global_
defaults:
  - override /model: td_wpt_pnn

# @package _global_
defaults:
  - override /model: extra_trees

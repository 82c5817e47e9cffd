# @package _global_
defaults:
  - override /problem: huber_tv
  - override /solver: deviation_gradient

scan: {size: 128}
solver: {alpha: 0.999}
training: {learning_rate: 3.0e-3, recompute: false}  # at this size memory is no concern

# @package _global_
defaults:
  - override /problem: wavelet
  - override /solver: deviation_forward_backward

scan: {size: 128}
solver: {alpha: 0.999}
training: {learning_rate: 3.0e-3, recompute: false}  # at this size memory is no concern

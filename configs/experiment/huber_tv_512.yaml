# @package _global_
# The paper's setting and schedule, which took its authors three GPU-days.
defaults:
  - override /problem: huber_tv
  - override /solver: deviation_gradient

scan: {size: 512}
solver: {alpha: 0.999}
training: {steps: 100000, learning_rate: 1.0e-3, cosine_decay: false}
epoch_steps: 500

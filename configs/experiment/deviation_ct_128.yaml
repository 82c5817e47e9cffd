# @package _global_
# The paper's forward-backward scheme on the weighted problem, with the study's schedule.
defaults:
  - override /problem: pwls
  - override /solver: deviation_forward_backward

solver: {alpha: 0.999}
training: {learning_rate: 3.0e-3, steps: 1500, recompute: false}

# @package _global_
# The paper's forward-backward scheme on the weighted problem, with the study's schedule.
defaults:
  - override /problem: pwls
  - override /solver: deviation_forward_backward

solver: {alpha: 0.999}
training: {steps: 1500, recompute: false}

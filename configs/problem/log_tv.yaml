# @package _global_
problem:
  _target_: deviopt.log_tv_problem
  weight: 0.001
  beta: 0.3
rivals: [mocca, mocca_stable]

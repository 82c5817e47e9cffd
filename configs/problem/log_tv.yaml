# @package _global_
problem:
  _target_: deviopt.log_tv_problem
  weight: 0.001
  beta: 0.5
rivals: [mocca, mocca_stable]

# @package _global_
problem:
  _target_: deviopt.tv_problem
  weight: 0.001
  isotropic: true
  nonnegative: false
rivals: [pdhg, condat_vu, spdhg, primal-dual-tv-128]
validation: {baselines: [pdhg]}

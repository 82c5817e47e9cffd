# @package _global_
defaults:
  - override /scan: null

scan:
  _target_: deviopt.WeightedScanner
  size: 128
  views: null  # 720 at size 512, and in proportion
  arc: 180  # degrees
  beam: parallel  # or fan
  photons: 1.0e+5  # for each ray in the open beam
  metal: 0  # implants
problem:
  _target_: deviopt.pwls_problem
  prior: {_target_: deviopt.HuberTV, weight: 16.0, delta: 0.01}  # or deviopt.QGGMRF
  nonnegative: true
rivals: [fista, lbfgsb, lbfgsb_scaled, os_momentum, os_lalm, guarded_quasi_newton, guarded-ct, subsets-ct]
evaluation: {iterations: 200, starts: [fbp]}

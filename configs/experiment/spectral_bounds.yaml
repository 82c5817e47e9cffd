# @package _global_
# A sweep of the two TV bounds about the truth's.
defaults:
  - override /problem: spectral
scan: {size: 64, views: 96, photons: 2.0e+4}
solvers: [mocca]
evaluation: {iterations: 1000}
reference: {iterations: 1000}
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      scan.tv_factors.0: 0.7,1.0,1.5
      scan.tv_factors.1: 0.7,1.0,1.5

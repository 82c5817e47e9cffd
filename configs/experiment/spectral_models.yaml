# @package _global_
# The log-linear model cups and streaks, and the full one does not.
defaults:
  - override /problem: spectral
scan: {noisy: false, tv_factors: null, views: 192}
solvers: [mocca]
evaluation: {iterations: 500}
reference: {iterations: 500}
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      problem.fit: log_linear,poisson

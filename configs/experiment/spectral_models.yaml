# @package _global_
# The log-linear model cups and streaks, and the full one does not.
defaults:
  - override /problem: spectral
scan: {size: 96, noisy: false, tv_factors: [1.0, 1.0]}
window: [-150, 350]
solvers: [mocca]
evaluation: {iterations: 100}
reference: {iterations: 2000}
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      problem.fit: log_linear,poisson

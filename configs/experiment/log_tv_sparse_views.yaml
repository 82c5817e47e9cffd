# @package _global_
# log-TV against anisotropic TV (β = ∞) from 24 views.
defaults:
  - override /problem: log_tv
scan: {views: 24, arc: 180, noise: 0.005}
problem: {weight: 0.0001}
solvers: [mocca]
evaluation: {slices: 3, iterations: 2000}
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      problem.beta: inf,0.5

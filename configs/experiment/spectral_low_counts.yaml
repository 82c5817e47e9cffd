# @package _global_
# The likelihood against least squares on log counts, with few photons.
defaults:
  - override /problem: spectral
scan: {size: 64, views: 96, photons: 1000}
solvers: [mocca]
evaluation: {iterations: 1500}
reference: {iterations: 1500}
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      problem.fit: log_least_squares,poisson

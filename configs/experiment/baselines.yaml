# @package _global_
# Trains each learned baseline, and races them and the classical ones in one report. Choose the
# problems with problem= or family=, and add your own trained file with solvers=[...].
defaults:
  - override /loss: log_gap

training: {steps: 300, unroll: [10, 20], recompute: false}
batches: {pool: 16}
rivals: [barzilai_borwein, anderson, nesterov_restart, fista_restart, lbfgs]
evaluation: {iterations: 500, slices: 8, stop_gap: 1.0e-6}

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      solver: learned_schedule,greedy_kernels,warm_start,lstm

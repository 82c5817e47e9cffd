# @package _global_
defaults:
  - override /solver: guarded_quasi_newton
  - override /loss: log_rate

family:
  _target_: deviopt.WeightedCTFamily
  sizes: [96, 128, 128, 160]
  view_shares: [1, 1, 1, 1, 0.5, 0.17]
  arcs: [180, 180, 180, 180, 360, 120]
  photons: [3.0e+3, 3.0e+5]
  strengths: [0.12, 20]
  smallest_crop: 0.3
loss: {runs: 16, until: 2.0e-5, longest: 45}
training: {steps: 5000, unroll: [5, 5], optimiser: muon, learning_rate: 2.0e-3, recompute: false}
batches: {pool: 160}
reference: {warm_start: guarded_quasi_newton, warm_iterations: 180, iterations: 0}
validation: {slices: 4, iterations: 15, baselines: [guarded_quasi_newton, lbfgsb_scaled]}
evaluation: {iterations: 200, slices: 8}
epoch_steps: 500

# @package _global_
defaults:
  - override /solver: adaptive_primal_dual
  - override /loss: log_gap

family:
  _target_: deviopt.WeightedCTFamily
  sizes: [64, 64, 64, 96, 96, 128]
  view_shares: [1, 1, 1, 1, 0.5, 0.1667, 3]
  priors: [tv]
  photons: [1.0e+3, 3.0e+5]
  strengths: [0.1, 20]
  smallest_crop: 0.3
  unweighted: 0.25
  samples: 0.5
loss: {first: 8, floor: 1.0e-4}
training: {steps: 1600, unroll: [25, 50], optimiser: muon, learning_rate: 1.5e-3, recompute: false}
batches: {pool: 100}
reference: {warm_start: adaptive_primal_dual, warm_iterations: 500, iterations: 0}
validation: {slices: 4, iterations: 20, baselines: [adaptive_primal_dual, pdhg_diagonal]}
evaluation: {iterations: 500, slices: 8}
epoch_steps: 100

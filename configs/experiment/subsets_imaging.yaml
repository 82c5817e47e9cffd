# @package _global_
defaults:
  - override /solver: guarded_subsets
  - override /loss: log_rate

family:
  _target_: deviopt.ImagingFamily
  sizes: [48, 56, 64]
loss: {runs: 16, until: 1.0e-6, longest: 20, of_distance: true}
training: {steps: 2500, unroll: [2, 2], optimiser: muon, learning_rate: 1.5e-3, recompute: false}
batches: {pool: 100}
reference: {solver: pdhg, iterations: 3000, tolerance: 1.0e-7}
validation: {slices: 0}
evaluation: {iterations: 100, slices: 8}
epoch_steps: 250

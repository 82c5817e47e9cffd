# @package _global_
defaults:
  - override /solver: guarded_subsets
  - override /loss: log_rate

family:
  _target_: deviopt.RandomPETFamily
  shapes: [[1, 64], [1, 80], [1, 100], [10, 32]]
loss: {runs: 12, until: 4.0e-6, longest: 12, of_distance: true}
training: {steps: 1400, unroll: [4, 4], optimiser: muon, learning_rate: 2.5e-3, recompute: false}
batches: {pool: 80}
reference: {solver: guarded_subsets, iterations: 80, tolerance: 2.0e-5}
validation: {slices: 0}
evaluation: {iterations: 50, slices: 8}
epoch_steps: 200

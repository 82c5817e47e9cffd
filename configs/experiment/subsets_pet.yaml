# @package _global_
defaults:
  - override /solver: guarded_subsets
  - override /loss: log_rate

family:
  _target_: deviopt.RandomPETFamily
  shapes: [[1, 64], [1, 80], [1, 100], [10, 32]]
loss: {runs: 12, until: 4.0e-6, longest: 10, of_distance: true}
training: {steps: 1400, unroll: [2, 2], optimiser: muon, learning_rate: 8.0e-4, recompute: false}
batches: {pool: 60}
reference: {solver: guarded_subsets, iterations: 70, tolerance: 2.0e-5}
validation: {slices: 0}
evaluation: {iterations: 50, slices: 8}
epoch_steps: 200

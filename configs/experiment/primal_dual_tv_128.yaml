# @package _global_
defaults:
  - override /problem: tv
  - override /solver: deviation_primal_dual
  - override /loss: log_gap
loss: {first: 8}
training: {steps: 400, unroll: [10, 20], learning_rate: 4.0e-3, recompute: false}
batches: {pool: 30, smallest_crop: 0.5}
vary: {noise: [0.5, 2], weight: [0.5, 3]}
reference: {iterations: 300}
epoch_steps: 100

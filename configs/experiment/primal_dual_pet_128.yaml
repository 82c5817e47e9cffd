# @package _global_
defaults:
  - override /problem: pet_tv
  - override /solver: deviation_primal_dual
  - override /loss: log_gap
loss: {first: 8, floor: 1.0e-7}
training: {steps: 400, unroll: [10, 20], learning_rate: 4.0e-3, recompute: false}
batches: {pool: 30}
vary: {noise: [0.5, 2], weight: [0.5, 2]}
reference: {iterations: 50}
epoch_steps: 100

# @package _global_
# Start it with initial_weights= the result of guarded_huber_tv_128.
defaults:
  - override /problem: huber_tv
  - override /solver: guarded_smooth
  - override /loss: log_gap

scan: {size: 512}
loss: {first: 3}
training: {steps: 60, unroll: [4, 5], learning_rate: 3.0e-3, recompute: false}
batches: {pool: 12}
vary: {noise: [0.6, 2], weight: [0.5, 2], views: [0.5, 1]}
reference: {warm_start: guarded_smooth, warm_iterations: 14, iterations: 10}
validation: {slices: 1, iterations: 4, baselines: []}
epoch_steps: 20

# @package _global_
# The quick first stage of guarded_huber_tv_512. Large weights mimic a larger image's conditioning.
defaults:
  - override /problem: huber_tv
  - override /solver: guarded_smooth
  - override /loss: log_gap

scan: {size: 128}
loss: {first: 2}
training: {steps: 200, unroll: [3, 5], learning_rate: 4.0e-3, recompute: false}
batches: {pool: 40, smallest_crop: 0.25}
vary: {noise: [0.5, 3], weight: [0.5, 6], views: [0.5, 1]}
reference: {warm_start: guarded_smooth, warm_iterations: 15, iterations: 30}
validation: {iterations: 4}

# @package _global_
# The second stage: start it from guarded_ct's weights.
defaults:
  - guarded_ct

family: {sizes: [160, 192, 256], strengths: [0.12, 30], smallest_crop: 0.45}
training: {steps: 3000, learning_rate: 1.0e-3}
batches: {pool: 100}
validation: {slices: 0}
seed: 1

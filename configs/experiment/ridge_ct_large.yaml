# @package _global_
# The second stage. Give the first one's prior.pt as initial_weights.
defaults:
  - ridge_ct

family: {sizes: [250], smallest_crop: 0.85}
training: {steps: 150, learning_rate: 5.0e-3}
epoch_steps: 50

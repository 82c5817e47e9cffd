# @package _global_
# The second stage: start it from subsets_ct's weights.
defaults:
  - subsets_ct

slices: {sizes: [142, 171, 199, 256], smallest_crop: 0.7}
cones: {shapes: [[28, 44], [40, 40], [16, 58]], view_shares: [1, 1, 1.3, 1.3, 0.5, 0.25]}
training: {steps: 1600, learning_rate: 1.0e-3}
batches: {pool: 80}
reference: {solver: "${initial_weights}", iterations: 140}
initial_weights: subsets-ct
seed: 1
epoch_steps: 200

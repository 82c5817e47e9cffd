# @package _global_
# The second stage: start it from subsets_imaging's weights.
defaults:
  - subsets_imaging

family: {sizes: [80, 96, 128, 144], phantoms: 0.25}
loss: {until: 3.0e-7, longest: 24}
training: {steps: 2500, unroll: [3, 3], learning_rate: 7.0e-4}
batches: {pool: 160}
reference: {solver: "${initial_weights}", iterations: 120, tolerance: 2.0e-6}
initial_weights: subsets-imaging
seed: 1

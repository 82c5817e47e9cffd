# @package _global_
# The third stage: start it from subsets_ct_large's weights.
defaults:
  - subsets_ct_large

family: {shares: [3, 1]}
slices:
  sizes: [199, 256, 256, 341]
  view_shares: [1, 1, 1, 1, 1, 1, 0.5, 0.17, 0.17]
  arcs: [180, 180, 180, 180, 180, 180, 360, 120]
  photons: [4.0e+3, 3.0e+5]
  strengths: [0.4, 5]
  smallest_crop: 0.85
cones: {shapes: [[32, 56], [48, 48], [20, 72]], strengths: [0.7, 6]}
loss: {until: 2.0e-6, longest: 24}
training: {steps: 1000, learning_rate: 5.0e-4}
batches: {pool: 64}
reference: {iterations: 100}
seed: 2

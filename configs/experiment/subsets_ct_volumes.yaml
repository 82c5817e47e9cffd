# @package _global_
# The fourth stage, for long objects and thin voxels: start it from subsets_ct_final's weights.
defaults:
  - subsets_ct_final

family: {shares: [1, 3]}
slices: {sizes: [199, 256, 256]}
cones:
  shapes: [[44, 40], [56, 44], [40, 52], [24, 56]]
  view_shares: [1, 1, 1, 1.3, 0.5, 0.2]
  distances: [1.3, 2, 3, 3]
  thicknesses: [1, 1, 1, 1, 2, 0.5, 0.25]
  strengths: [0.7, 12]
  phantoms: 0.45
  samples: 0.4
  long: 0.8
loss: {until: 2.0e-7, longest: 32}
training: {steps: 1000, unroll: [6, 6], learning_rate: 4.0e-4}
batches: {pool: 88}
reference: {iterations: 200}
seed: 3

# @package _global_
# The fourth stage adds objects that fill the image. Start it from subsets_ct_final's weights.
defaults:
  - subsets_ct_final

family:
  families: ["${slices}", "${close_ups}", "${cones}"]
  shares: [4, 2, 2]
close_ups:
  _target_: deviopt.WeightedCTFamily
  splits: ${data}
  sizes: [96, 128, 171]
  view_shares: [1, 1, 1, 1, 0.5]
  arcs: [180, 180, 360]
  priors: [huber_tv, huber_tv, huber_tv, tv]
  strengths: [0.4, 5]
  metal: 0.1
  smallest_crop: 0.1
cones: {smallest_crop: 0.25}
loss: {longest: 28}
training: {steps: 1200, learning_rate: 7.0e-4}
batches: {pool: 96}
seed: 3

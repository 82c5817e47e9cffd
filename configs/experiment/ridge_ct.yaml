# @package _global_
# The first stage of ridge-ct. Each problem's Huber-TV lends its weight to the learned prior.
defaults:
  - override /prior: ridge

family:
  _target_: deviopt.WeightedCTFamily
  sizes: [120]
  view_shares: [0.25, 0.25, 1]
  arcs: [180]
  beams: [parallel]
  priors: [huber_tv]
  photons: [4.0e+3, 4.0e+4]
  strengths: [2, 2]
  metal: 0
  smallest_crop: 0.4
training: {steps: 600, learning_rate: 0.02}
epoch_steps: 100

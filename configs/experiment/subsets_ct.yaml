# @package _global_
# Add CT volumes to the phantoms with cones.volumes=[chest.nii.gz].
defaults:
  - override /solver: guarded_subsets
  - override /loss: log_rate

family:
  _target_: deviopt.MixedFamily
  families: ["${slices}", "${cones}"]
  shares: [2, 1]
slices:
  _target_: deviopt.WeightedCTFamily
  splits: ${data}
  sizes: [86, 114, 114, 128]
  view_shares: [1, 1, 1, 1, 1, 2, 0.5, 0.25, 0.17, 0.17]
  arcs: [180, 180, 180, 180, 360, 120]
  priors: [huber_tv, huber_tv, huber_tv, huber_tv, tv, tv, qggmrf]
  strengths: [0.25, 12]
  metal: 0.12
  unweighted: 0.08
  samples: 0.15
  smallest_crop: 0.25
cones:
  _target_: deviopt.ConeBeamFamily
  volumes: []
  shapes: [[20, 36], [32, 32], [12, 44]]
  view_shares: [1.3, 1.3, 1.3, 2, 0.6]
  distances: [1.2, 2, 3, 3]
  priors: [huber_tv, huber_tv, huber_tv, tv]
  strengths: [0.5, 12]
loss: {runs: 16, until: 1.0e-6, longest: 32, of_distance: true}
training: {steps: 2500, unroll: [4, 4], optimiser: muon, learning_rate: 2.0e-3, recompute: false}
batches: {pool: 120}
reference: {solver: guarded_subsets, iterations: 200, tolerance: 8.0e-6}
validation: {slices: 0}
evaluation: {iterations: 100, slices: 8}
epoch_steps: 250

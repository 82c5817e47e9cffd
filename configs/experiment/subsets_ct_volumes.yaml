# @package _global_
# From subsets-ct to subsets-ct-3d, for the volumes of real scans.
defaults:
  - subsets_ct_final

family:
  families: ["${slices}", "${cones}", "${slabs}"]
  shares: [1, 1.6, 1.6]
slices: {sizes: [199, 256, 256]}
cones:
  shapes: [[44, 40], [56, 44], [40, 52]]
  view_shares: [1, 1, 1, 1.3, 0.5]
  distances: [1.5, 2, 3, 3]
  thicknesses: [1, 1, 1, 1, 1, 2, 0.5]
  strengths: [0.8, 8]
  phantoms: 0.45
  samples: 0.4
  long: 0.8
  level: 0.25
slabs:  # as wide as a real scan
  _target_: deviopt.ConeBeamFamily
  volumes: ${cones.volumes}
  shapes: [[12, 96], [8, 128], [6, 160]]
  view_shares: [1, 1, 0.5, 0.25, 0.17, 0.17]
  arcs: [360]
  turns: [0]
  thicknesses: [1]
  distances: [2, 3]
  strengths: [0.8, 8]
  photons: [1.0e+4, 3.0e+5]
  smallest_crop: 0.7
  samples: 0.7
  level: 0.5
loss: {until: 2.0e-7, longest: 32}
training: {steps: 1500, unroll: [4, 6], learning_rate: 6.0e-4}
batches: {pool: 100}
reference: {iterations: 200}
initial_weights: subsets-ct
seed: 3

# @package _global_
# Add CT volumes to the phantoms with family.volumes=[chest.nii.gz].
defaults:
  - override /solver: guarded_quasi_newton
  - override /loss: log_rate

solver: {volumes: true}
initial_weights: guarded-ct
family:
  _target_: deviopt.ConeBeamFamily
  volumes: []
  shapes: [[32, 48], [48, 40], [24, 64], [12, 96]]
  strengths: [0.4, 12]
loss: {runs: 12, until: 2.0e-5, longest: 40}
training: {steps: 2400, unroll: [5, 5], optimiser: muon, learning_rate: 1.5e-3, recompute: false}
batches: {pool: 100}
reference: {warm_start: guarded-ct, warm_iterations: 110, iterations: 0}
validation: {slices: 0}
evaluation: {iterations: 100, slices: 4}
epoch_steps: 200

# The demo on the problem and solver of the paper. Changing a key of those selects it.
defaults:
  - base
  - _self_

command: train
output: outputs/demo/${now:%Y-%m-%d_%H-%M-%S}
name: trained just now
solver: {alpha: 0.99}
solvers: [gd, nesterov, lbfgs, guarded-huber-tv-512]
training: {learning_rate: 3.0e-3, steps: 200, recompute: false}
batches: {smallest_crop: 0.3}  # one slice has to stand in for a data set

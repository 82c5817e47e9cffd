defaults:
  - base
  - _self_
  - override problem: pwls
  - override solver: guarded_subsets
  - override loss: log_rate

command: train
output: outputs/demo/${now:%Y-%m-%d_%H-%M-%S}
demo: true  # plain tables, with the paper's solvers on the paper's problems
title: A CT slice
name: our solver
scan: {size: 96}
loss: {runs: 6, until: 1.0e-6, longest: 16, of_distance: true}
training: {steps: 100, unroll: [3, 3], optimiser: muon, learning_rate: 4.0e-3, recompute: false}
batches: {pool: 8, smallest_crop: 0.3}  # one slice has to stand in for a data set
epoch_steps: 50
reference: {warm_start: guarded_subsets, warm_iterations: 100, iterations: 10}
validation: {slices: 1, baselines: [guarded_subsets]}
solvers:
  - {use: os_lalm, subsets: 3, label: OS-LALM}  # the best number for this scan
  - {use: lbfgsb_scaled, label: L-BFGS-B}
evaluation: {iterations: 150, target_gap: 1.0e-4}

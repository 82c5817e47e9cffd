# The demo with the quasi-Newton solver. Changing a key of that solver selects it.
defaults:
  - base
  - _self_
  - override problem: pwls
  - override solver: guarded_quasi_newton
  - override loss: log_rate

command: train
output: outputs/demo/${now:%Y-%m-%d_%H-%M-%S}
name: trained just now
scan: {size: 96}
loss: {runs: 6, until: 1.0e-5, longest: 25}
training: {steps: 300, unroll: [5, 5], optimiser: muon, learning_rate: 4.0e-3, recompute: false}
batches: {pool: 8, smallest_crop: 0.3}  # one slice has to stand in for a data set
epoch_steps: 100
reference: {warm_start: guarded_quasi_newton, warm_iterations: 100, iterations: 10}
validation: {slices: 1, baselines: [guarded_quasi_newton]}
solvers:
  - {use: deviation-ct-128, alpha: 0.9, label: "the paper's solver"}  # see its card for this α
  - guarded-ct
  - {use: os_lalm, subsets: 3}  # the best number for this scan
evaluation: {iterations: 150, target_gap: 1.0e-4}

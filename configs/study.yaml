# The paper's study as one sweep with one report: deviopt train -cn study data=folder data.root=...
defaults:
  - base
  - _self_
  - experiment: huber_tv_128
  - variant: alpha_0.9

command: train
output: outputs/study/${now:%Y-%m-%d_%H-%M-%S}
solvers: []  # one variant runs the baselines for all
training: {learning_rate: 3.0e-3, steps: 1500}
evaluation: {slices: 8}

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      experiment: huber_tv_128,wavelet_128
      variant: alpha_0.5,alpha_0.9,alpha_0.99,alpha_0.999,unbounded,fixed_unroll

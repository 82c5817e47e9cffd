# What training and evaluation share.
defaults:
  - common
  - measured
  - _self_
  - scan: ct
  - data: bundled
  - problem: huber_tv  # PET and spectral problems bring their own scan and data
  - solver: deviation_gradient
  - loss: final_objective
  - prior: null  # ridge trains a prior in place of a solver

output: outputs/${command}/${now:%Y-%m-%d_%H-%M-%S}
# Your own problems, in place of scan, data and problem: my_module.my_function, which maps a seed
# to a Problem. To give it more arguments, write {_target_: my_module.my_function, size: 64}.
family: null
seed: 0
window: [-200, 400]  # HU shown in pictures

# Evaluation. A solver is the name of a preset or of a config in solver/, a shipped name,
# a trained file, or {use: one of those, label: text, setting: value}.
solvers: null  # by default, those of `rivals` that fit the problem
rivals: [gd, ista, nesterov, fista, lbfgs, fista_subbands]
title: null  # the report's heading
evaluation:
  iterations: 1000
  split: test
  slices: null  # how many, evenly spaced; by default all, or 8 problems of a family
  starts: null  # a list of zero and fbp, or for PET flat and osem; by default each solver's own
  target_gap: 1.0e-5  # calls and seconds are counted up to this (F − F*)/F*
  stop_gap: null  # end each run at this relative gap
  fair: true  # add each trained solver's untrained twin, and the strongest classical rivals
  tune: false  # first tune twins and rivals, and choose each solver's start, on validation problems
  set_up: true  # each run's seconds include the norms, tables and models that it needs
reference:  # the classical run for F*
  iterations: 2000
  tolerance: 1.0e-6
  warm_start: null  # a solver whose result the run starts from
  warm_iterations: 15
  solver: null  # by default the best classical one
  gap: null  # double the run until that gains less than this share of F*

# Training.
name: learned  # the trained solver's label in the report
test: true  # evaluate when training ends
initial_weights: null  # a trained file or a shipped name to start from
training:
  steps: 500
  unroll: [10, 20]
  learning_rate: null  # by default short trials find it, and the best weights by validation are kept
  optimiser: adam  # adamw, muon, or {_target_: torch.optim.SGD, momentum: 0.9}
  scheduler: null  # such as {_target_: torch.optim.lr_scheduler.StepLR, step_size: 100}
  cosine_decay: true
  recompute: true
  patience: 10  # non-finite steps in a row that stop the run
batches:
  batch_size: 1
  pool: null  # cycle through this many fixed noisy problems; by default each is fresh
  smallest_crop: 1.0  # below 1, zoom into random squares
vary:  # factors drawn for each problem
  noise: [1, 1]
  weight: [1, 1]
  views: [1]
epoch_steps: 50  # between validations and between checkpoints
workers: 0
validation:
  slices: 2
  iterations: 10
  baselines: [gd, ista, nesterov, fista, lbfgs]
trainer:  # arguments of Lightning's Trainer; add others, such as logger, with +trainer.name=value
  accelerator: auto  # follows `device`
  devices: 1
  num_nodes: 1
  gradient_clip_val: 1.0
  log_every_n_steps: 5

hydra:
  callbacks:
    report: {_target_: deviopt.cli.sweeps.OneReport}

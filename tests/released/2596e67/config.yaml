overwrite: false
progress: false
device: auto
imports: []
shard: 0
shards: 1
input: null
angles: null
angle_units: null
geometry: null
axis: null
bin_width: null
source_distance: null
detector_distance: null
values: null
flat: null
dark: null
layout: null
rings: 0
view_step: 1
rows: null
weight: null
strength: 1.0
background: null
attenuation: null
resolution: null
guide: null
grid: null
spectra: null
materials: null
tv_bounds: null
fit: null
output: whole
seed: 0
window:
- -200
- 400
solvers:
- gd
rivals:
- gd
- ista
- nesterov
- fista
- lbfgs
- fista_subbands
title: null
evaluation:
  iterations: 12
  split: test
  slices: null
  starts:
  - zero
  target_gap: 1.0e-05
  stop_gap: null
reference:
  iterations: 20
  tolerance: 1.0e-06
  warm_start: guarded_smooth
  warm_iterations: 15
name: learned
test: true
initial_weights: null
training:
  steps: 4
  unroll:
  - 3
  - 5
  learning_rate: 0.004
  cosine_decay: true
  recompute: false
  patience: 10
batches:
  batch_size: 1
  pool: 3
  smallest_crop: 0.25
vary:
  noise:
  - 0.5
  - 3
  weight:
  - 0.5
  - 6
  views:
  - 0.5
  - 1
epoch_steps: 2
workers: 0
validation:
  slices: 2
  iterations: 4
  baselines:
  - gd
  - ista
  - nesterov
  - fista
  - lbfgs
trainer:
  accelerator: auto
  devices: 1
  num_nodes: 1
  gradient_clip_val: 1.0
  log_every_n_steps: 5
scan:
  _target_: deviopt.Scanner
  size: 16
  views: null
  bins: null
  arc: 360
  beam: parallel
  noise: 0.05
  gain: 1.0
data:
  _target_: deviopt.data.splits.phantom_splits
  count: 4
  held_out: 1
  size: 32
  seed: 0
problem:
  _target_: deviopt.huber_tv_problem
  weight: 0.0015
  delta: 0.01
solver:
  _target_: deviopt.GuardedSmooth
  inner: 2
  learned: 2
  network_iterations: 5
  precision: float32
  sigma: 0.1
loss:
  _target_: deviopt.training.losses.LogGap
  first: 2
  floor: 2.0e-06
command: train

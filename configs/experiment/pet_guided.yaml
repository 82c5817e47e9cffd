# @package _global_
# TV against guided TV. It needs data.activity= and data.ct=, and takes data.guide=.
defaults:
  - override /problem: pet_tv
  - override /data: pet_volume
solvers: [spdhg_diagonal]
scan: {counts: 1.0e+5}
problem: {prior: {weight: 0.005, eta: 0.1}}
evaluation: {slices: 3, iterations: 100}
reference: {iterations: 100}
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      scan.guided: false,true

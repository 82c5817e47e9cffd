# @package _global_
defaults:
  - override /scan: pet
  - override /data: pet_phantoms
problem:
  _target_: deviopt.pet_problem
  prior: {_target_: deviopt.TotalVariation, weight: 0.003, eta: 0.01}
rivals: [pdhg_diagonal, spdhg_diagonal, primal-dual-pet-128]
evaluation: {iterations: 100, starts: [osem]}
reference: {iterations: 300}
validation: {baselines: [pdhg_diagonal]}

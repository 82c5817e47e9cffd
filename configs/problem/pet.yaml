# @package _global_
defaults:
  - override /scan: pet
  - override /data: pet_phantoms
problem:
  _target_: deviopt.pet_problem
  prior: {_target_: deviopt.RelativeDifference, beta: 0.003, gamma: 2.0, epsilon: 0.1}
rivals: [svrg, svrg_long_steps, bsrem, osem_without_prior]
evaluation: {iterations: 60, starts: [osem]}
reference: {iterations: 120}

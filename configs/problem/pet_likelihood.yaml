# @package _global_
defaults:
  - override /scan: pet
  - override /data: pet_phantoms
problem:
  _target_: deviopt.pet_problem
rivals: [mlem, osem, svrg]
evaluation: {iterations: 60, starts: [flat]}
reference: {iterations: 200}

# @package _global_
problem:
  _target_: deviopt.constrained_tv_problem
  noise: ${scan.noise}
rivals: [pdhg]
reference: {iterations: 10000}

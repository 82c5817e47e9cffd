# @package _global_
# A template: list any parts. A bare function acts on x itself.
problem:
  _target_: deviopt.composite_problem
  fit: {_target_: deviopt.LeastSquares, _partial_: true}
  regularisers:
    - {_target_: deviopt.TotalVariation, weight: 0.001, isotropic: false}
    - {_target_: deviopt.Tikhonov, weight: 0.01}
    - {_target_: deviopt.Box, lower: 0.0, upper: 3.0}
rivals: [pdhg, condat_vu, spdhg]

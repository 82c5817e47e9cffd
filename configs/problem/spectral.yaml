# @package _global_
defaults:
  - override /scan: spectral
  - override /data: head
problem:
  _target_: deviopt.spectral_problem
  fit: poisson  # log_least_squares, or log_linear for that without beam hardening
rivals: [mocca, mocca_stable]
window: [-1100, 300]  # shown as shares of a material from −0.1 to 1.3

# @package _global_
# SPDHG against PDHG, with scalar and with diagonal steps.
# It needs data.activity=, and takes data.ct= and data.guide=.
defaults:
  - override /problem: pet_tv
  - override /data: pet_volume
solvers: [pdhg, pdhg_diagonal, spdhg, spdhg_diagonal]
evaluation: {slices: 2, iterations: 200, starts: [flat]}

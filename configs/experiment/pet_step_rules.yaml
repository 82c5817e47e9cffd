# @package _global_
# SPDHG's two step rules, at the same γ.
# It needs data.activity=, and takes data.ct= and data.guide=.
defaults:
  - override /problem: pet_tv
  - override /data: pet_volume
solvers:
  - {use: spdhg, gamma: 1000, sampling: uniform, label: "original, uniform"}
  - {use: spdhg, gamma: 1000, label: "original, balanced"}
  - {use: spdhg, gamma: 1000, rule: improved, label: improved}
evaluation: {slices: 2, iterations: 20, starts: [flat]}

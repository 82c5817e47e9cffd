# @package _global_
# A sweep of γ in SPDHG. It has the unit of the image, here counts per pixel.
# It needs data.activity=, and takes data.ct= and data.guide=.
defaults:
  - override /problem: pet_tv
  - override /data: pet_volume
solvers:
  - {use: spdhg_diagonal, gamma: 1, label: γ = 1}
  - {use: spdhg_diagonal, gamma: 100, label: γ = 100}
  - {use: spdhg_diagonal, gamma: 1000, label: γ = 1000}
  - {use: spdhg_diagonal, gamma: 10000, label: γ = 10000}
  - {use: spdhg_diagonal, gamma: 100000, label: γ = 100000}
  - {use: spdhg_diagonal, label: balanced}
evaluation: {slices: 2, iterations: 50, starts: [flat]}

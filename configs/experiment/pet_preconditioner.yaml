# @package _global_
# SVRG's preconditioner against MLEM's x/Aᵀ1, under a strong prior.
# It needs data.activity=, and takes data.ct= and data.guide=.
defaults:
  - override /problem: pet
  - override /data: pet_volume
problem: {prior: {beta: 0.03}}
solvers:
  - {use: svrg, label: "with the prior's Hessian"}
  - {use: svrg, preconditioner: {prior_share: 0}, label: x/Aᵀ1}
evaluation: {slices: 2}

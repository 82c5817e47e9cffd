# @package _global_
# SVRG against BSREM, and against OSEM, which leaves the prior out.
# It needs data.activity=, and takes data.ct= and data.guide=.
defaults:
  - override /problem: pet
  - override /data: pet_volume
evaluation: {slices: 2, iterations: 100}

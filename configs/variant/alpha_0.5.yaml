# @package _global_
name: α = 0.5
solver: {alpha: 0.5}
solvers: null

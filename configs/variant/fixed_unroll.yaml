# @package _global_
name: α = 0.999, always 10 iterations
solver: {alpha: 0.999}
training: {unroll: [10, 10]}

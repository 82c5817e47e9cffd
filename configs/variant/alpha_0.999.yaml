# @package _global_
name: α = 0.999
solver: {alpha: 0.999}

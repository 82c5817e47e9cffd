# @package _global_
name: α = 0.9
solver: {alpha: 0.9}

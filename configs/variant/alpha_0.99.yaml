# @package _global_
name: α = 0.99
solver: {alpha: 0.99}

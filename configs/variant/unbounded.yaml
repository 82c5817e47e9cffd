# @package _global_
name: unbounded
solver: {bounded: false}

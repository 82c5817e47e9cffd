# @package _global_
# Weighted CT with the learned prior.
defaults:
  - pwls

problem:
  prior: {_target_: deviopt.load_prior, source: ridge-ct}

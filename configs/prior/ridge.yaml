# @package _global_
prior: {_target_: deviopt.RidgePrior, filters: 16, size: 7, ndim: 2}
training: {unroll: [60, 60]}  # the iterations for each minimiser

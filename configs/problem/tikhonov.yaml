_target_: deviopt.tikhonov_problem
weight: 0.075

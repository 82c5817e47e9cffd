_target_: deviopt.training.losses.LogGap
first: 4
floor: 2.0e-6

_target_: deviopt.DeviationPrimalDual
zeta: 0.99
learned: 16
precision: float32

_target_: deviopt.AdaptivePrimalDual
zeta: 0.99
learned: 50
precision: float32

_target_: deviopt.DeviationGradient
alpha: 0.9
bounded: true
precision: float32

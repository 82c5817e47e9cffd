_target_: deviopt.DeviationForwardBackward
alpha: 0.9
step_size: 1.0
bounded: true
precision: float32

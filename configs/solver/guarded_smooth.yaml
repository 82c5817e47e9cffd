_target_: deviopt.GuardedSmooth
inner: 10
learned: 8
network_iterations: 8
precision: float32
sigma: 0.1

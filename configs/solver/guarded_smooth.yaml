_target_: deviopt.GuardedSmooth
inner: 10
learned: 6
network_iterations: 6
precision: float32
sigma: 0.1

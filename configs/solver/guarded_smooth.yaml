_target_: deviopt.GuardedSmooth
inner: 10
learned: 5
network_iterations: 5
precision: float32
sigma: 0.1

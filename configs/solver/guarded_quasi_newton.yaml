_target_: deviopt.GuardedQuasiNewton
memory: 20
period: 5
width: 16
precision: float32
sigma: 0.1
accelerated: false
volumes: false

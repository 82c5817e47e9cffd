_target_: deviopt.huber_tv_problem
weight: 0.0015
delta: 0.01

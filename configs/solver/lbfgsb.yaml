_target_: deviopt.LBFGSB
memory: 10
scaling: 0.0

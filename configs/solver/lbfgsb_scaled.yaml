_target_: deviopt.LBFGSB
memory: 10
scaling: 1.0

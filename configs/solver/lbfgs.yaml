_target_: deviopt.LBFGS
memory: 10
searches: 2

_target_: deviopt.PDHG
gamma: null  # by default balanced during the run

_target_: deviopt.POGM
restart: true

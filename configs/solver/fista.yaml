_target_: deviopt.FISTA
restart: false

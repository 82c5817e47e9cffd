_target_: deviopt.FISTA
restart: true

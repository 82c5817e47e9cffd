_target_: deviopt.Nesterov
restart: false

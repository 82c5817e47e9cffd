_target_: deviopt.Nesterov
restart: true

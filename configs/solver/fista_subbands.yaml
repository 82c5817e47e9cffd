_target_: deviopt.SubbandFISTA
restart: true

_target_: deviopt.ISTA

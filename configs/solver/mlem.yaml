_target_: deviopt.MLEM

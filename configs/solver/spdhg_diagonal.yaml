_target_: deviopt.SPDHG
diagonal: true

_target_: deviopt.PDHG
diagonal: true

_target_: deviopt.CondatVu

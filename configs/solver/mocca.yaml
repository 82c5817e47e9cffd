_target_: deviopt.MOCCA

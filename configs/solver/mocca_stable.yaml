_target_: deviopt.MOCCA
stable: true

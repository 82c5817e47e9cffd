_target_: deviopt.MOCCA
diagonal: true

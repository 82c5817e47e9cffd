_target_: deviopt.SPDHG
subsets: 6
diagonal: true

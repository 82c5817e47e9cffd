_target_: deviopt.OSLALM
subsets: 8

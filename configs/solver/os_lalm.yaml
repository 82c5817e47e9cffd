_target_: deviopt.OSLALM
subsets: null  # one for every 60 views

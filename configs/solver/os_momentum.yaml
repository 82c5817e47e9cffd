_target_: deviopt.OSMomentum
subsets: null  # one for every 60 views

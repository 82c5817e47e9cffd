_target_: deviopt.OSMomentum
subsets: 4

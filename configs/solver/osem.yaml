_target_: deviopt.OSEM
subsets: null
seed: 0

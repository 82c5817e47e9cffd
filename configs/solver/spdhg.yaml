_target_: deviopt.SPDHG
subsets: null
rule: original  # or improved
gamma: null
seed: 0

_target_: deviopt.ConjugateGradient
precondition: false

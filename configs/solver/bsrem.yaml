_target_: deviopt.BSREM
step_rule: {_target_: deviopt.solvers.stochastic.DecayingSteps, first: 1.0, decay: 0.1}

# Quicker than svrg where the prior is weak or the counts are few.
_target_: deviopt.SVRG
step_rule: {_target_: deviopt.solvers.stochastic.PiecewiseSteps, sizes: [2.0], ends: []}
preconditioner: {_target_: deviopt.solvers.stochastic.EmissionPreconditioner, fwhm: 0, epochs: 1000}

_target_: deviopt.SVRG
estimator: {_target_: deviopt.solvers.stochastic.SnapshotEstimator, period: 2}
sampler: {_target_: deviopt.solvers.stochastic.Shuffled}
step_rule:
  _target_: deviopt.solvers.stochastic.PiecewiseSteps
  sizes: [3.0, 2.0, 1.5, 1.0, 0.5]
  ends: [10, 100, 200, 300]
preconditioner: {_target_: deviopt.solvers.stochastic.EmissionPreconditioner, prior_share: 1.5}
subsets: null
seed: 0

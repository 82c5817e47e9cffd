# For any unknown. Put your own module here with solver.proposer._target_=my_module.MyProposer.
_target_: deviopt.Guarded
proposer: {_target_: deviopt.MomentumProposer}
sigma: 0.1
accelerated: false

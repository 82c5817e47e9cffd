_target_: deviopt.Guarded
proposer: {_target_: deviopt.MomentumProposer, learned: 20}

_target_: deviopt.Guarded
proposer: {_target_: deviopt.KernelProposer, learned: 20, size: 11}

_target_: deviopt.Guarded
proposer: {_target_: deviopt.WarmStartProposer, length: null, width: 32}

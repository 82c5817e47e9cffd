_target_: deviopt.Guarded
proposer: {_target_: deviopt.AndersonProposer, memory: 5}

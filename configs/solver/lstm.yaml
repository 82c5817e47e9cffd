_target_: deviopt.Guarded
proposer: {_target_: deviopt.LSTMProposer, width: 12}

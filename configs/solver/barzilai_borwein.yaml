_target_: deviopt.Guarded
proposer: {_target_: deviopt.BarzilaiBorweinProposer, long: false}

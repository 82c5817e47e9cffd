_target_: deviopt.LBFGS
memory: 10
searches: 2
precondition: true
regulariser_share: 0.03

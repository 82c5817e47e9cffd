_target_: deviopt.MemoryGradient
memory: 1
searches: 2
precondition: true
regulariser_share: 0.03

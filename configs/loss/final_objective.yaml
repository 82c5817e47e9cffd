_target_: deviopt.training.losses.FinalObjective

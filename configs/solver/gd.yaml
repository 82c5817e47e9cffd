_target_: deviopt.GradientDescent

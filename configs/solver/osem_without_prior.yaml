_target_: deviopt.UnregularisedOSEM

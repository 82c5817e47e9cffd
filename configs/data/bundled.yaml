_target_: deviopt.data.splits.bundled_splits

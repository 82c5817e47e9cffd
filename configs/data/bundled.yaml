_target_: deviopt.families.splits.bundled_splits

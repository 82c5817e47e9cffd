_target_: deviopt.tomography.simulation.splits.bundled_splits

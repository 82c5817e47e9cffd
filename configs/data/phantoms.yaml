_target_: deviopt.tomography.simulation.splits.phantom_splits
count: 256
held_out: 8
size: 512
seed: 0

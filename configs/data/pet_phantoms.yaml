_target_: deviopt.tomography.simulation.splits.phantom_splits
kind: emission
count: 256
held_out: 2
size: 256
seed: 0

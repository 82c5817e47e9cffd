_target_: deviopt.tomography.simulation.splits.phantom_splits
kind: head
count: 16
held_out: 1
size: ${scan.size}
seed: 0

_target_: deviopt.families.splits.phantom_splits
kind: head
count: 16
held_out: 1
size: ${scan.size}
seed: 0

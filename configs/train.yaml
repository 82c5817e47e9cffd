defaults:
  - base
  - _self_
  - experiment: null

command: train

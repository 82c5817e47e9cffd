defaults:
  - base
  - _self_
  - experiment: null

command: evaluate

solver:
  class: Guarded
  sigma: 0.1
  refresh: 50
  weights:
    proposer.changes:
    - 20
    - 2
family: family
loss: <lambda>
training:
  steps: 20
  unroll:
  - 10
  - 20
  learning_rate: null
  cosine_decay: true
  recompute: true
  patience: 10
  seed: 0
  optimiser: AdamW(weight_decay=0.01)
  scheduler: StepLR(step_size=10)
  pool: null

# The demo with the quasi-Newton solver. Changing a key of that solver selects it.
defaults:
  - demo
  - _self_
  - override solver: guarded_quasi_newton

loss: {until: 1.0e-5, longest: 25, of_distance: false}
training: {steps: 300, unroll: [5, 5]}
reference: {warm_start: guarded_quasi_newton}
validation: {baselines: [guarded_quasi_newton]}

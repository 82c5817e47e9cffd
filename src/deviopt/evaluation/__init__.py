"""Race solvers on the same problems, and report the outcome."""

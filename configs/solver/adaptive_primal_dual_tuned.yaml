# Untrained, with the steps that were best for CT with exact TV.
_target_: deviopt.AdaptivePrimalDual
learned: 1
data_step: 0.33
prior_step: 0.33

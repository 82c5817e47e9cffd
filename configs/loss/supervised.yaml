# The last iterate against the truth. A function of your own may stand here too.
_target_: torch.nn.MSELoss

"""Well-known proposers, to race a new one against. `MomentumProposer` is one too."""

"""From counts to line integrals: flat fields, rings, the axis and the noise."""

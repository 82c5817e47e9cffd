"""Methods that step along the gradient of the smooth terms."""

"""The arithmetic that Numba's kernels and Triton's share. Each compiles this very function."""

# Triton would read the annotations.
# mypy: disable-error-code="no-untyped-def"


def squares_move(mu, residual, weight, sigma):
    """The move of μ to the prox of the conjugate of least squares, and the step that this takes."""
    share = (weight + weight) / (sigma + weight + weight)
    return share * (mu + sigma * residual) - mu, sigma * share

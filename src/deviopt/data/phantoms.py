"""Random ellipse phantoms."""

import numpy as np
from numpy.typing import NDArray


def ellipse_phantom(size: int, seed: int) -> NDArray[np.float32]:
    """A body of water with 8 to 24 ellipses of other densities in it. The seed fixes the image."""
    random = np.random.default_rng(seed)
    y, x = np.ogrid[1 : -1 : size * 1j, -1 : 1 : size * 1j]

    def ellipse(reach: float, smallest: float, largest: float) -> NDArray[np.float32]:
        (x0, y0), (a, b) = random.uniform(-reach, reach, 2), random.uniform(smallest, largest, 2)
        turned = ((x - x0) + 1j * (y - y0)) * np.exp(1j * random.uniform(0, np.pi))
        return ((turned.real / a) ** 2 + (turned.imag / b) ** 2 <= 1).astype(np.float32)

    body, count = ellipse(0.05, 0.6, 0.9), random.integers(8, 25)
    inside = sum(random.uniform(-0.5, 0.7) * ellipse(0.6, 0.02, 0.3) for _ in range(count))
    return np.maximum(body * (1 + inside), 0).astype(np.float32)

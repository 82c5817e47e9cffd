"""Phantoms made of ellipses and ellipsoids. A seed fixes each."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter
from scipy.spatial.transform import Rotation

_BRAIN, _BONE = 1.04, 2.6  # 1 + HU/1000


def ellipse_phantom(size: int, seed: int) -> NDArray[np.float32]:
    """A body of water with 8 to 24 ellipses of other densities in it."""
    random = np.random.default_rng(seed)
    body, count = _random_ellipse(size, random, 0.05, 0.6, 0.9), random.integers(8, 25)
    inside = sum(
        random.uniform(-0.5, 0.7) * _random_ellipse(size, random, 0.6, 0.02, 0.3)
        for _ in range(count)
    )
    return np.maximum(body * (1 + inside), 0).astype(np.float32)


def ellipsoid_phantom(size: int | Sequence[int], seed: int) -> NDArray[np.float32]:
    """A volume: a body of water with 20 to 60 ellipsoids in it. It may reach beyond both ends."""
    random, shape = np.random.default_rng(seed), size if isinstance(size, Sequence) else (size,) * 3
    axes = np.meshgrid(
        *(np.linspace(-1, 1, n, dtype=np.float32) for n in shape), indexing="ij", sparse=True
    )

    def ellipsoid(reach: float, radii: NDArray[np.float64], turn: Rotation) -> NDArray[np.bool_]:
        centre = random.uniform(-reach, reach, 3)
        offsets = [axis - float(at) for axis, at in zip(axes, centre, strict=True)]
        rows = (turn.as_matrix() / radii[:, None]).tolist()
        squares = sum((a * offsets[0] + b * offsets[1] + c * offsets[2]) ** 2 for a, b, c in rows)
        return np.asarray(squares <= 1)

    about_z = Rotation.from_euler("x", random.uniform(0, np.pi))
    body = ellipsoid(0.05, random.uniform([0.7, 0.6, 0.6], [2.0, 0.9, 0.9]), about_z)
    volume = np.ones(shape, np.float32)
    for _ in range(random.integers(20, 61)):
        turn = Rotation.from_quat(random.normal(size=4))
        volume[ellipsoid(0.7, random.uniform(0.02, 0.35, 3), turn)] += random.uniform(-0.5, 0.7)
    return np.asarray(volume.clip(0) * body)


def head_phantom(size: int, seed: int) -> NDArray[np.float32]:
    """A skull around brain, with ventricles, a sinus, two petrous bones and faint lesions."""
    random = np.random.default_rng(seed)
    image = _BRAIN * _ellipse(size, 0, 0.74, 0.92)
    image[_ellipse(size, 0, 0.70, 0.88) > 0] = _BONE
    image[_ellipse(size, -0.02j, 0.63, 0.79) > 0] = _BRAIN
    image[_ellipse(size, 0.66j, 0.13, 0.07) > 0] = 0
    for side in (-1, 1):
        image[_ellipse(size, 0.11 * side + 0.12j, 0.06, 0.22, 0.25 * side) > 0] = 1
        image[_ellipse(size, 0.48 * side - 0.22j, 0.19, 0.07, 0.5 * side) > 0] = _BONE
    for _ in range(4):
        image[(_random_ellipse(size, random, 0.4, 0.03, 0.08) > 0) & (image == _BRAIN)] = 1.09
    return image.astype(np.float32)


def emission_phantom(size: int, seed: int) -> NDArray[np.float32]:
    """PET's three layers: activity, density and a guide. The hot spots are not in the guide."""
    random = np.random.default_rng(seed)
    body = _random_ellipse(size, random, 0.05, 0.45, 0.85)
    activity, density = body.copy(), body.copy()
    for _ in range(random.integers(5, 13)):
        organ = body * _random_ellipse(size, random, 0.5, 0.04, 0.28) > 0
        activity[organ] = np.exp(random.uniform(-1.5, 1.5))
        density[organ] = random.uniform(0.6, 1.4)
    for _ in range(random.integers(1, 5)):
        activity += random.uniform(2, 12) * body * _random_ellipse(size, random, 0.4, 0.02, 0.12)
    # Real images are smooth, because of the scanner that made them.
    activity = gaussian_filter(activity, random.uniform(0, 0.02) * size)
    return np.stack([activity, density, density])


def _random_ellipse(
    size: int, random: np.random.Generator, reach: float, smallest: float, largest: float
) -> NDArray[np.float32]:
    (x, y), (a, b) = random.uniform(-reach, reach, 2), random.uniform(smallest, largest, 2)
    return _ellipse(size, complex(x, y), a, b, random.uniform(0, np.pi))


def _ellipse(
    size: int, centre: complex, a: float, b: float, turn: float = 0
) -> NDArray[np.float32]:
    y, x = np.meshgrid(np.linspace(1, -1, size), np.linspace(-1, 1, size), indexing="ij")
    turned = (x + 1j * y - centre) * np.exp(1j * turn)
    inside: NDArray[np.bool_] = (turned.real / a) ** 2 + (turned.imag / b) ** 2 <= 1
    return inside.astype(np.float32)

"""Independent judges for volumes. They read ASTRA's vectors, and share no code with the package."""

import numpy as np
import scipy.ndimage

# Each is its value, its middle (x, y, z) and its radii, as shares of the volume's half sides.
ELLIPSOIDS = [
    (1.0, (0.03, -0.02, 0.0), (0.8, 0.66, 0.72)),
    (0.6, (0.3, 0.2, 0.25), (0.25, 0.2, 0.2)),
    (-0.5, (-0.3, -0.15, -0.2), (0.2, 0.3, 0.25)),
]


def half_sides(geometry):
    return (np.multiply(geometry.image_shape, geometry.image_shape.voxel_size) / 2)[::-1]


def cone_vectors(angles, source, detector, width, height, heights=0.0, offsets=(0, 0), tilt=0.0):
    """From the formulas in the manual."""
    sin, cos, up = np.sin(angles)[:, None], np.cos(angles)[:, None], np.array([0, 0, 1.0])
    across, back = cos * [1, 0, 0] + sin * [0, 1, 0], sin * [1, 0, 0] - cos * [0, 1, 0]
    level = np.multiply.outer(heights + 0 * angles, up)
    return np.hstack(
        [
            level + source * back,
            level - detector * back + offsets[0] * up + offsets[1] * across,
            width * (np.cos(tilt) * across + np.sin(tilt) * up),
            height * (np.cos(tilt) * up - np.sin(tilt) * across),
        ]
    )


def pixel_centres(vectors, rows, bins):
    """The first vector of each view, and each pixel's place, as (views, rows, bins, 3)."""
    first, middle, across, up = np.split(vectors[:, None, None], 4, axis=-1)
    r, b = np.indices((rows, bins))[..., None]
    return first, middle + (b - (bins - 1) / 2) * across + (r - (rows - 1) / 2) * up


def ellipsoids(geometry, finer=2):
    """The mean of several points in each voxel."""
    z, y, x = np.meshgrid(
        *((np.arange(finer * n) + 0.5) * 2 / (finer * n) - 1 for n in geometry.image_shape),
        indexing="ij",
        sparse=True,
    )
    volume = sum(
        value * (((x - a) / p) ** 2 + ((-y - b) / q) ** 2 + ((z - c) / r) ** 2 <= 1)
        for value, (a, b, c), (p, q, r) in ELLIPSOIDS
    )
    depth, height, width = geometry.image_shape
    return volume.reshape(depth, finer, height, finer, width, finer).mean((1, 3, 5))


def exact_integrals(geometry, points, directions):
    """Along whole lines, from the roots of a quadratic."""
    total, half = 0, half_sides(geometry)
    directions = directions / np.linalg.norm(directions, axis=-1, keepdims=True)
    for value, middle, radii in ELLIPSOIDS:
        p, d = (points / half - middle) / radii, directions / half / radii
        a, b, c = (d * d).sum(-1), (p * d).sum(-1), (p * p).sum(-1) - 1
        total = total + value * 2 * np.sqrt(np.maximum(b * b - a * c, 0)) / a
    return total


def exact_cone_scan(geometry, finer=1):
    """Each pixel is the mean of finer × finer rays."""
    views, rows, bins = geometry.sinogram_shape
    vectors = geometry.vectors() / np.repeat([1, finer], 6)
    source, pixels = pixel_centres(vectors, finer * rows, finer * bins)
    integrals = exact_integrals(geometry, source, pixels - source)
    return integrals.reshape(views, rows, finer, bins, finer).mean((2, 4))


def joseph(volume, voxel_size, start, end):
    """One ray between two points (x, y, z), by SciPy's interpolation."""
    first, last = (
        point[::-1] * [1, -1, 1] / voxel_size + (np.array(volume.shape) - 1) / 2
        for point in (start, end)
    )
    axis = np.abs(last - first).argmax()
    t = (np.arange(volume.shape[axis]) - first[axis]) / (last - first)[axis]
    places = first + t[(t >= 0) & (t <= 1), None] * (last - first)
    samples = scipy.ndimage.map_coordinates(volume, places.T, order=1, mode="grid-constant")
    return samples.sum() * np.linalg.norm(end - start) / abs(last - first)[axis]

"""Scans of a few ellipses, with exact projections, to which tests add one flaw each."""

import warnings
from dataclasses import dataclass

import h5py
import numpy as np

import deviopt as dv

BINS, AXIS, BEAM, DARK = 80, 41.3, 30000, 50
HALF, FULL = np.arange(0, 180, 1.5), np.arange(0, 360, 3.0)
FAN = {"bin_width": 2.0, "source_distance": 130.0, "detector_distance": 130.0}
ELLIPSES = [  # the centre, the half axes and the density, in units of the object's radius
    (0.0, 0.02, 0.97, 0.9, 1.0),
    (-0.35, 0.3, 0.25, 0.14, 0.9),
    (0.45, -0.1, 0.12, 0.3, -0.7),
    (-0.1, -0.55, 0.1, 0.1, 1.6),
]


@dataclass
class Sample:
    radius: float = 31.0
    ellipses: list = None

    def integrals(self, degrees, axis=AXIS, source=np.inf):
        """(views, 1, bins), each the mean of three rays."""
        t = (np.arange(BINS)[:, None] + np.linspace(-1, 1, 3) / 3 - axis) / self.radius
        gamma = np.arctan(t * self.radius / source)
        t, theta, total = t * np.cos(gamma), np.deg2rad(degrees)[:, None, None] - gamma, 0
        for x, y, a, b, density in self.ellipses or ELLIPSES:
            width = np.hypot(a * np.cos(theta), b * np.sin(theta))
            aside = (t - x * np.cos(theta) - y * np.sin(theta)) / width
            total += density * a * b / width * np.sqrt(np.clip(1 - aside**2, 0, 1))
        return 1.4 * total.mean(-1)[:, None]

    def image(self, size):
        at = (np.arange(3 * size) - (3 * size - 1) / 2) / 3 / self.radius
        truth = sum(
            d * (np.hypot((at - x) / a, (-at[:, None] - y) / b) < 1) for x, y, a, b, d in ELLIPSES
        )
        return 0.7 / self.radius * truth.reshape(size, 3, size, 3).mean((1, 3))

    def error(self, images, within=36):
        """The worst slice's, relative to the truth near the axis."""
        truth = self.image(size := images.shape[-1])
        at = np.arange(size) - (size - 1) / 2
        near = np.hypot(at, at[:, None]) < within
        wrong = np.asarray(images).reshape(-1, size, size)[:, near] - truth[near]
        return np.linalg.norm(wrong, axis=1).max() / np.linalg.norm(truth[near])


def counted(integrals, beam=BEAM, seed=0):
    return (np.random.default_rng(seed).poisson(beam * np.exp(-integrals)) + DARK).astype(np.uint16)


def flats(rows=1, beam=BEAM, bins=BINS):
    return counted(np.zeros((8, rows, bins)), beam, seed=1)


def saved(folder, counts, degrees, flat=None):
    """As Data Exchange."""
    flat = flats(counts.shape[1], bins=counts.shape[2]) if flat is None else flat
    with h5py.File(folder / "scan.h5", "w") as file:
        file["exchange/data"], file["exchange/data_white"] = counts, flat
        file["exchange/data_dark"], file["exchange/theta"] = np.full_like(flat, DARK), degrees
    return folder / "scan.h5"


def reconstructed(path, **options):
    """The result, and all that was warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = dv.reconstruct(path, **options)
    return result, " ".join(str(w.message) for w in caught if w.category is UserWarning)

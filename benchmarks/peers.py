"""A projection plus a backprojection in other libraries, each with its thread count."""

from collections.abc import Callable

import numpy as np
import torch

import deviopt as dv

Peer = tuple[Callable[[], object], int]


def astra_pair(geometry: dv.Geometry) -> Peer:
    import astra

    shared = geometry.bin_width, geometry.bins, geometry.angles
    kind, scan = "linear", astra.create_proj_geom("parallel", *shared)
    if isinstance(geometry, dv.FanBeam):
        distances = geometry.source_distance, geometry.detector_distance
        kind, scan = "line_fanflat", astra.create_proj_geom("fanflat", *shared, *distances)
    volume = astra.create_vol_geom(*geometry.image_shape)
    operator = astra.OpTomo(astra.create_projector(kind, scan, volume))
    x = np.random.default_rng(0).random(geometry.image_shape, np.float32)
    return lambda: operator.BP(operator.FP(x)), 1


def deepinv_pair(geometry: dv.Geometry) -> Peer:
    """Its detector is fixed at 725 bins, and its quicker, inexact adjoint is used."""
    from deepinv.physics import Tomography

    degrees = torch.tensor(np.rad2deg(geometry.angles), dtype=torch.float32)
    physics = Tomography(
        degrees, geometry.image_shape[0], normalize=False, adjoint_via_backprop=False
    )
    x = torch.rand(1, 1, *geometry.image_shape)
    return lambda: physics.A_adjoint(physics.A(x)), torch.get_num_threads()


def scikit_image_pair(geometry: dv.Geometry) -> Peer:
    """Its detector is fixed at 725 bins."""
    from skimage.transform import iradon, radon

    degrees = np.rad2deg(geometry.angles)
    x = np.random.default_rng(0).random(geometry.image_shape, np.float32)
    return lambda: iradon(radon(x, degrees, False), degrees, len(x), None, circle=False), 1

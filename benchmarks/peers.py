"""A projection plus a backprojection in other libraries, each of which uses one thread."""

from collections.abc import Callable

import numpy as np

import deviopt as dv


def astra_pair(geometry: dv.Geometry) -> Callable[[], object]:
    import astra

    shared = geometry.bin_width, geometry.bins, geometry.angles
    kind, scan = "linear", astra.create_proj_geom("parallel", *shared)
    if isinstance(geometry, dv.FanBeam):
        distances = geometry.source_distance, geometry.detector_distance
        kind, scan = "line_fanflat", astra.create_proj_geom("fanflat", *shared, *distances)
    volume = astra.create_vol_geom(*geometry.image_shape)
    operator = astra.OpTomo(astra.create_projector(kind, scan, volume))
    x = np.random.default_rng(0).random(geometry.image_shape, np.float32)
    return lambda: operator.BP(operator.FP(x))


def scikit_image_pair(geometry: dv.Geometry) -> Callable[[], object]:
    """Its detector is fixed at 725 bins."""
    from skimage.transform import iradon, radon

    degrees = np.rad2deg(geometry.angles)
    x = np.random.default_rng(0).random(geometry.image_shape, np.float32)
    return lambda: iradon(radon(x, degrees, False), degrees, len(x), None, circle=False)

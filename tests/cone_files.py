"""Cone-beam scans on disk. They are of exact projections, so no projector made them."""

import numpy as np
import yaml
from volumes import ellipsoids, exact_cone_scan

import deviopt as dv

ANGLES = np.arange(48) * np.pi / 24
LENGTHS = {"bin_width": 0.6, "source_distance": 40.0, "detector_distance": 20.0}
SHAPE, VOXEL, WATER = (24, 32, 32), (0.5, 0.4, 0.4), 0.15


def cone(angles=ANGLES, rows=24, bins=32, **changes):
    return dv.ConeBeam(
        SHAPE, angles, rows, bins, row_height=0.75, pixel_size=VOXEL, **LENGTHS, **changes
    )


TRUTH = WATER * ellipsoids(cone())


def written(folder, geometry=None, **settings):
    """The arguments that reconstruct it."""
    geometry = geometry or cone(offsets=(0, -0.9))
    np.save(folder / "scan.npy", WATER * exact_cone_scan(geometry, finer=2).astype(np.float32))
    described = {"angles": np.rad2deg(geometry.angles).tolist(), "beam": "cone", "row_height": 0.75}
    (folder / "geometry.yaml").write_text(yaml.safe_dump(described | LENGTHS | settings))
    return {"input": folder / "scan.npy", "geometry": folder / "geometry.yaml"}

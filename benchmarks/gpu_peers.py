"""ASTRA and mbirtorch on the same card, where they are installed."""

from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from cone_peers import mbirtorch_model
from gpu_checks import Bench, Tally, difference
from gpu_timings import milliseconds, summary, wide_cone

import deviopt as dv


def _has_astra(bench: Bench) -> bool:
    return bench.device.type == "cuda" and find_spec("astra") is not None


def _astra_pair(scan: dv.ConeBeam, x: torch.Tensor) -> tuple[Callable[[], Any], Callable[[], Any]]:
    """For voxels of side 1. Both work in tensors on the card, in ASTRA's order of axes."""
    import astra

    (depth, height, width), (views, rows, bins) = scan.image_shape, scan.sinogram_shape
    geometries = astra.create_proj_geom("cone_vec", rows, bins, scan.vectors())
    projector = astra.create_projector(
        "cuda3d", geometries, astra.create_vol_geom(height, width, depth)
    )
    volume, data, back = (
        x.flip(-2).contiguous(),
        x.new_empty(rows, views, bins),
        torch.empty_like(x),
    )

    def project() -> torch.Tensor:
        astra.projector3d.direct_FP(projector, volume, out=data)
        return data.transpose(0, 1)

    return project, lambda: astra.projector3d.direct_BP(projector, data, out=back)


def against_astra(bench: Bench) -> dict[str, Any]:
    """`ConeVectors` against ASTRA's `cone_vec`, if that is installed."""
    tally, angles = Tally(), np.arange(180) * np.pi / 45
    detector = {"heights": 6 * (angles - angles.mean()), "offsets": (3.0, -7.0)}
    helix = dv.ConeBeam(
        128, angles, 96, 200, source_distance=400, detector_distance=200, **detector
    )

    def compare() -> float:
        x = torch.tensor(dv.ellipsoid_phantom(128, 0), device=bench.device)
        ours = dv.RayTransform(dv.ConeVectors(128, helix.vectors(), helix.rows, helix.bins))(x)
        return difference(ours, _astra_pair(helix, x)[0]().cpu())

    if _has_astra(bench):
        tally.check("a helix with an offset detector", 2e-3, compare)
    return tally.found


def peers(bench: Bench) -> dict[str, Any]:
    """On the wide cone of `volumes`."""
    (scan, what), works = wide_cone(bench), {}
    x = torch.rand(scan.image_shape, device=bench.device)
    if _has_astra(bench):
        names = f"ASTRA's projection {what}", f"ASTRA's backprojection {what}"
        works |= dict(zip(names, _astra_pair(scan, x), strict=True))
    if bench.device.type == "cuda" and find_spec("mbirtorch"):
        model, theirs = mbirtorch_model(scan), x.permute(1, 2, 0).contiguous()
        works[f"mbirtorch's pair {what}"] = lambda: model.back_project(
            model.forward_project(theirs)
        )
    return summary({name: milliseconds(bench, work, 5) for name, work in works.items()})

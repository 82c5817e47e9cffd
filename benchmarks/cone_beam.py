"""The cone-beam projector against its peers, which need `pip install itk-rtk mbirtorch`."""

import statistics

import numpy as np
import torch
from cone_peers import RTK, mbirtorch_pair
from store import Rows, Store
from timing import cone_scan, in_turns, ratio, seconds, spread

import deviopt as dv
from deviopt.tomography.projectors.volume.columns import _BAND, _VIEWS, Columns
from deviopt.tomography.projectors.volume.cpu import AnyRayProjector

SIZES = {128: 128, 256: 360}  # and their views
REPEATS = 3
FLOPS_PER_SAMPLE = 8  # four weights, each multiplied and added


def timed(size: int) -> dict[str, list[float]]:
    geometry, x = cone_scan(size, SIZES[size]), torch.tensor(dv.ellipsoid_phantom(size, 0))
    A, general = dv.RayTransform(geometry), AnyRayProjector(geometry.lines())
    y = A(x)
    rtk = RTK(geometry, x.numpy(), y.numpy())
    works = {
        "pair": lambda: A.adjoint(A(x)),
        "FDK": lambda: dv.fbp(A, y),
        "general": lambda: general.backproject(general.project(x[None])),
        "RTK forward": rtk.project,
        "RTK back": rtk.backproject,
        "RTK Joseph back": lambda: rtk.backproject(joseph=True),
        "RTK FDK": rtk.fdk,
        "mbirtorch": mbirtorch_pair(geometry, x.numpy()),
    }
    return in_turns(works, REPEATS)


def cone_speed(store: Store) -> Rows:
    yield "size", "ours", "time", "against", "time", "theirs over ours"
    for size, times in store("cone-speed", SIZES, timed).items():
        for ours, against, parts in (
            ("pair", "RTK's fastest pair", ["RTK forward", "RTK back"]),
            ("pair", "mbirtorch's pair", ["mbirtorch"]),
            ("FDK", "RTK's FDK", ["RTK FDK"]),
            ("general", "RTK's Joseph pair", ["RTK forward", "RTK Joseph back"]),
        ):
            mine, theirs = times[ours], np.sum([times[part] for part in parts], 0).tolist()
            label = "pair of any rays" if ours == "general" else ours
            yield f"{size}³", label, spread(mine), against, spread(theirs), ratio(theirs, mine)


def cone_accuracy(store: Store) -> Rows:
    scans = {
        "a circle": {},
        "a circle, with offsets": {"offsets": (7.0, -3.0)},
        "a helix": {"rows": 48, "heights": np.linspace(-60, 60, 128)},
    }

    def distances(name: str) -> list[float]:
        # RTK leaves out the half voxel at the volume's faces, so the phantom has air around it.
        x = torch.nn.functional.pad(torch.tensor(dv.ellipsoid_phantom(120, 0)), [4] * 6)
        A = dv.RayTransform(geometry := cone_scan(128, 128, **scans[name]))
        rtk = RTK(geometry, x.numpy(), (y := A(x)).numpy())
        pairs = [(y, rtk.project())] + ([] if geometry.is_helix else [(dv.fbp(A, y), rtk.fdk())])
        return [float(np.linalg.norm(a.numpy() - b) / np.linalg.norm(b)) for a, b in pairs]

    yield "scan", "projections", "FDK"
    for name, (projections, *fdk) in store("cone-accuracy", scans, distances).items():
        yield name, f"{projections:.1e}", f"{fdk[0]:.1e}" if fdk else "RTK has none"


def rates(size: int) -> dict[str, float]:
    """Per second. The machine's peaks are those of a large copy and a large product of matrices."""
    source, target, matrix = torch.rand(1 << 27), torch.rand(1 << 27), torch.rand(3072, 3072)
    products = (min(seconds(lambda m=m: m @ m, 3)) for m in (matrix, matrix.numpy()))
    A, x = dv.RayTransform(geometry := cone_scan(size, SIZES[size])), torch.rand([size] * 3)
    duration = statistics.median(seconds(lambda: A.adjoint(A(x)), REPEATS))
    samples, traffic = _work_of_a_pair(geometry)
    return {
        "operations": FLOPS_PER_SAMPLE * samples / duration,
        "most operations": 2 * len(matrix) ** 3 / min(products),
        "bytes": traffic / duration,
        "most bytes": 2 * source.nbytes / min(seconds(lambda: target.copy_(source), 5)),
    }


def cone_limits(store: Store) -> Rows:
    yield "size", "GFLOP/s", "the machine's", "share", "GB/s", "the machine's", "share"
    for size, rate in store("cone-limits", SIZES, rates).items():
        pairs = ((rate[what], rate[f"most {what}"]) for what in ("operations", "bytes"))
        cells = ((f"{a / 1e9:.1f}", f"{b / 1e9:.0f}", f"{a / b:.0%}") for a, b in pairs)
        yield f"{size}³", *(cell for three in cells for cell in three)


def _work_of_a_pair(geometry: dv.ConeBeam) -> tuple[float, float]:
    """Joseph's samples within the volume, and the bytes that go to and from memory, counted."""
    columns, (views, rows, _) = Columns.of(geometry.lines()), geometry.sinogram_shape
    first, stop = columns.paths[:, 2:].T
    steps, depth = (stop - first).clip(0), geometry.image_shape[0]
    inside = np.minimum(
        depth / abs(columns.rises[:, 2] + (first + stop) / 2 * columns.rises[:, 3]), rows
    )
    # A column's data are read for each band of planes, and written too on the way forward.
    data = 3 * (np.ceil(steps / _BAND) * rows).sum() + 6 * np.prod(geometry.sinogram_shape)
    volume = 3 * 2 * -(-views // _VIEWS) * np.prod(geometry.image_shape)
    return 2 * float((steps * inside).sum()), 4 * float(data + volume)


TABLES = cone_speed, cone_accuracy, cone_limits

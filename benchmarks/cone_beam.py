"""The cone-beam projector against its peers, which need `pip install itk-rtk mbirtorch`."""

import numpy as np
import torch
from cone_peers import RTK, mbirtorch_pair
from store import Rows, Store
from timing import cone_scan, in_turns, ratio, spread

import deviopt as dv
from deviopt.tomography.projectors.volume.cpu import AnyRayProjector

SIZES = {128: 128, 256: 360}  # and their views
REPEATS = 3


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


TABLES = (cone_speed,)

"""The 2-D projector beside its peers, and its share of the processor's peak."""

import statistics

import numpy as np
import peers
import torch
from store import Rows, Store
from timing import (
    geometries,
    in_new_process,
    in_turns,
    our_pair,
    peak_megabytes,
    ratio,
    seconds,
    spread,
    threads,
)

import deviopt as dv
from deviopt.tomography.projectors.planar.plan import plan_passes
from deviopt.tomography.projectors.planar.rays import Scan

REPEATS = 5
EVEN, RANDOM, FAN = geometries()
PEERS = {
    f"{EVEN}: ASTRA `linear`": peers.astra_pair,
    f"{RANDOM}: ASTRA `linear`": peers.astra_pair,
    f"{FAN}: ASTRA `line_fanflat`": peers.astra_pair,
    f"{EVEN}: scikit-image": peers.scikit_image_pair,
    f"{RANDOM}: scikit-image": peers.scikit_image_pair,
}
SUBSETS = 10, 12, 25


def projector_peers(store: Store) -> Rows:
    def measure(key: str) -> dict[str, list[float]]:
        geometry = geometries()[key.partition(":")[0]]
        A, x = dv.RayTransform(geometry), torch.rand(geometry.image_shape)

        def ours(count: int) -> None:
            with threads(count):
                A.adjoint(A(x))

        works = {"theirs": PEERS[key](geometry), "1": lambda: ours(1), "2": lambda: ours(2)}
        return in_turns(works, REPEATS)

    yield "scan", "peer", "theirs, one thread", "ours, one thread", "theirs over ours", "ours, two"
    for key, times in store("projector-peers", PEERS, measure).items():
        theirs, one, two = times.values()
        yield *key.split(": "), spread(theirs), spread(one), ratio(theirs, one), spread(two)


def projector_peak(store: Store) -> Rows:
    """Two multiply-adds per traced ray, row and copy, against a matrix product."""

    def measure(name: str) -> dict[str, float]:
        geometry, square, speeds = geometries()[name], torch.rand(2048, 2048), {}
        passes = plan_passes(Scan.decode(Scan.encode(geometry).numpy().tobytes()))
        work = 2 * 4 * sum(len(p.copies) * int(np.diff(p.rays[:, 2:]).sum()) for p in passes)
        for count in (1, 2):
            with threads(count):
                speeds[f"ours {count}"] = work / statistics.median(our_pair(geometry)) / 1e9
                product = min(seconds(lambda: square @ square, 3))
                speeds[f"peak {count}"] = 2 * len(square) ** 3 / product / 1e9
        alone, batched = our_pair(geometry), our_pair(geometry, 3, batch=16)
        return speeds | {"batch": statistics.median(alone) / statistics.median(batched)}

    speeds = "GFLOP/s on one thread", "on two", "share of the peak on one", "on two"
    yield "scan", *speeds, "gain from a batch of 16"
    for name, found in store("projector-peak", geometries(), measure).items():
        shares = (f"{found[f'ours {n}'] / found[f'peak {n}']:.0%}" for n in (1, 2))
        yield (
            name,
            *(f"{found[f'ours {n}']:.1f}" for n in (1, 2)),
            *shares,
            f"{found['batch']:.1f}×",
        )


def at_size(size: int) -> tuple[list[float], float]:
    def geometry(n: int) -> dv.Geometry:
        return dv.ParallelBeam(n, (np.arange(2 * n) + 0.5) * np.pi / n, 2 * n, 0.703125)

    our_pair(geometry(16), 1)
    before = peak_megabytes()
    return our_pair(geometry(size), 3 if size > 512 else 15), peak_megabytes() - before


def projector_scaling(store: Store) -> Rows:
    sizes = 128, 256, 512, 1024, 2048
    measured = store("projector-scaling", sizes, lambda n: in_new_process("speed", f"at_size({n})"))
    yield "size", "pair", "ns per pixel and view", "added peak memory", "× (image + sinogram)"
    for size, (durations, added) in measured.items():
        each, arrays = statistics.median(durations) / (2 * size**3), 4 * 5 * size**2 / 1e6
        memory = f"{added:.0f} MB", f"{added / arrays:.1f}"
        yield f"{size}²", spread(durations), f"{1e9 * each:.2f}", *memory


def projector_subsets(store: Store) -> Rows:
    def measure(name: str) -> dict[str, list[float]]:
        geometry = geometries().get(name) or dv.WeightedScanner(512).operator.unscaled()[1].geometry
        A, x = dv.RayTransform(geometry), torch.rand(512, 512)
        groups = {"1": [A]} | {str(n): [part.operator for part in A.partition(n)] for n in SUBSETS}
        works = {
            n: lambda parts=parts: [K.adjoint(K(x)) for K in parts] for n, parts in groups.items()
        }
        with torch.no_grad():  # as in a solve
            return in_turns(works, 15)

    scans = "parallel, 720 views", *geometries()
    yield "scan", *(f"{count} subsets" for count in SUBSETS)
    for name, times in store("projector-subsets", scans, measure).items():
        yield name, *(ratio(times[str(count)], times["1"]) for count in SUBSETS)


TABLES = projector_peers, projector_peak, projector_scaling, projector_subsets

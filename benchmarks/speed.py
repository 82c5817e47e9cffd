"""The projector and the training step beside their peers: python benchmarks/speed.py

It takes several minutes. Peers that are not installed are named and passed over.
"""

import argparse
import statistics

import numpy as np
import peers
import torch
from timing import (
    geometries,
    in_new_process,
    our_pair,
    peak_megabytes,
    ratio,
    row,
    seconds,
    spread,
    table,
)

import deviopt as dv
from deviopt.operators.ray.plan import plan_passes
from deviopt.operators.ray.rays import Scan


def against_peers(repeats: int) -> None:
    (paper_name, paper), (random_name, random), (fan_name, fan) = geometries().items()
    table("case", "against", "theirs", "ours, per image", "ratio", "threads, theirs : ours")
    for name, geometry, batches, label, make in [
        (paper_name, paper, [1], "ASTRA `linear`", peers.astra_pair),
        (random_name, random, [1, 16], "ASTRA `linear`", peers.astra_pair),
        (fan_name, fan, [1], "ASTRA `line_fanflat`", peers.astra_pair),
        (paper_name, paper, [1], "deepinv", peers.deepinv_pair),
        (paper_name, paper, [1], "scikit-image", peers.scikit_image_pair),
    ]:
        try:
            make(geometry.subset(slice(4)))[0]()  # a short warm-up, since a whole one is slow
        except ImportError as error:
            row(name, label, f"not run: {error}", "", "", "")
            continue
        work, threads = make(geometry)
        theirs = seconds(work, repeats, warm_up=False)
        del work
        for batch in batches:
            ours = our_pair(geometry, repeats if batch > 1 else 3 * repeats, batch)
            case = f"{name}, batch of {batch}" if batch > 1 else name
            both = f"{threads} : {torch.get_num_threads()}"
            row(case, label, spread(theirs), spread(ours), ratio(theirs, ours), both)


def training(repeats: int) -> None:
    table("training step", "time", "ours is faster by", "peak memory", "threads")
    ours = None
    for name, plain, reuse in [
        ("ours", False, True),
        ("plain eager float32", True, False),
        ("plain eager float32 after `reuse_memory()`", True, True),
    ]:
        durations, peak = in_new_process("training_step", f"measure({plain}, {reuse}, {repeats})")
        gain, ours = ratio(durations, ours) if ours else "", ours or durations
        row(name, spread(durations), gain, f"{peak / 1e3:.2f} GB", torch.get_num_threads())


def share_of_peak() -> None:
    """Two multiply-adds per traced ray, row and copy, against a matrix product."""
    table("case", "threads", "pair", "GFLOP/s", "matrix product", "share", "gain over one thread")
    most, square = torch.get_num_threads(), torch.rand(2048, 2048)
    for name, geometry in geometries().items():
        passes = plan_passes(Scan.decode(Scan.encode(geometry).numpy().tobytes()))
        work = 2 * 4 * sum(len(p.copies) * int(np.diff(p.rays[:, 2:]).sum()) for p in passes)
        single = None
        for threads in sorted({1, most}):
            torch.set_num_threads(threads)
            peak = 2 * 2048**3 / min(seconds(lambda: square @ square, 3)) / 1e9
            ours = our_pair(geometry)
            speed = work / statistics.median(ours) / 1e9
            gain, single = ratio(single, ours) if single else "", single or ours
            row(
                name,
                threads,
                spread(ours),
                f"{speed:.1f}",
                f"{peak:.0f}",
                f"{speed / peak:.0%}",
                gain,
            )


def at_size(size: int) -> tuple[list[float], float]:
    def geometry(n: int) -> dv.Geometry:
        return dv.ParallelBeam(n, (np.arange(2 * n) + 0.5) * np.pi / n, 2 * n, 0.703125)

    our_pair(geometry(16), 1)
    before = peak_megabytes()
    return our_pair(geometry(size), 3 if size > 512 else 15), peak_megabytes() - before


def scaling() -> None:
    table("size", "pair", "ns per pixel and view", "added peak memory", "× (image + sinogram)")
    for size in (128, 256, 512, 1024, 2048):
        durations, added = in_new_process("speed", f"at_size({size})")
        each, arrays = statistics.median(durations) / (2 * size**3), 4 * 5 * size**2 / 1e6
        row(
            f"{size}²",
            spread(durations),
            f"{1e9 * each:.2f}",
            f"{added:.0f} MB",
            f"{added / arrays:.1f}",
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    count = parser.parse_args().repeats
    against_peers(count)
    training(count)
    share_of_peak()
    scaling()

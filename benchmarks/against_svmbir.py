"""Race guarded-ct against svmbir: python benchmarks/against_svmbir.py <folder of slices>

It needs `pip install svmbir`. The problem is svmbir's own, with the σs that it chooses. Its
projector differs from ours, so each side runs to 1 HU from its own minimiser. Its matrix is cached,
and it is told the fewest iterations that suffice. Both pay for FBP.
"""

import argparse
import statistics
import time
from dataclasses import replace
from functools import cache
from pathlib import Path

import svmbir
import torch
from timing import row, table
from weighted_scans import CACHE, Outcome, Scan, gain, hounsfield, minimiser, race, shown, simulated

import deviopt as dv

SIZE, CONVERGED = 256, 300  # iterations


def as_svmbir_poses_it(scan: Scan) -> Scan:
    sinogram = scan.y[:, None].numpy()
    weights = svmbir.calc_weights(sinogram, "transmission")
    counts = torch.from_numpy(weights[:, 0] / svmbir.auto_sigma_y(sinogram, weights) ** 2).float()
    prior = dv.QGGMRF(2, float(svmbir.auto_sigma_x(sinogram)) / scan.factor, wrap=True)
    axis = torch.arange(SIZE) - (SIZE - 1) / 2
    return replace(
        scan, counts=counts, prior=prior, support=torch.hypot(axis[:, None], axis) < SIZE / 2
    )


def reconstructed(scan: Scan, iterations: int, relaxation: float) -> tuple[torch.Tensor, float]:
    transform = dv.RayTransform(scan.geometry)
    began = time.perf_counter()
    start = dv.fbp(transform, scan.y, "hann").relu() * scan.support
    image = svmbir.recon(
        scan.y[:, None].numpy(),
        scan.geometry.angles,
        weights=scan.counts[:, None].numpy(),
        init_image=start.T[None].numpy(),
        num_rows=SIZE,
        num_cols=SIZE,
        roi_radius=SIZE / 2,
        sigma_y=1.0,
        sigma_x=scan.prior.sigma * scan.factor,
        b_interslice=0.0,
        relax_factor=relaxation,
        max_resolutions=0,
        stop_threshold=0.0,
        max_iterations=iterations,
        num_threads=torch.get_num_threads(),
        svmbir_lib_path=str(CACHE / "svmbir"),
        verbose=0,
    )
    return torch.from_numpy(image[0]).T / scan.factor, time.perf_counter() - began


def raced(scan: Scan, target: torch.Tensor, relaxation: float) -> Outcome:
    @cache
    def attempt(iterations: int) -> Outcome:
        image, seconds = reconstructed(scan, iterations, relaxation)
        return Outcome(2 * iterations, seconds, hounsfield(image, target))

    too_few, enough = 0, 8
    while attempt(enough).distance > 1 and enough < CONVERGED:
        too_few, enough = enough, 2 * enough
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        too_few, enough = (middle, enough) if attempt(middle).distance > 1 else (too_few, middle)
    return attempt(enough)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--slices", type=int, default=8)
    parser.add_argument("--relaxations", type=float, nargs="+", default=[1.0, 1.6])
    parser.add_argument("--weights", default="guarded-ct")
    given = parser.parse_args()
    dv.reuse_memory()
    solvers = {
        "`guarded-ct`": dv.load_solver(given.weights),
        "its untrained twin": dv.GuardedQuasiNewton(),
    }
    outcomes, apart = {}, []
    for raw in simulated(dv.WeightedScanner(SIZE), dv.QGGMRF(), given.folder, given.slices):
        scan = as_svmbir_poses_it(raw)
        theirs, _ = reconstructed(scan, CONVERGED, 1.0)
        apart.append(hounsfield(theirs, minimiser(scan)))
        results = race([scan], solvers, most=400)
        results |= {f"svmbir, relaxed by {r}": [raced(scan, theirs, r)] for r in given.relaxations}
        outcomes = {name: outcomes.get(name, []) + new for name, new in results.items()}
    table("solver", "operator calls", "seconds", "seconds over ours")
    for name, runs in outcomes.items():
        row(
            name,
            shown(runs, "calls"),
            shown(runs, "seconds"),
            gain(runs, outcomes["`guarded-ct`"], "seconds"),
        )
    print(f"\nThe two minimisers are {statistics.mean(apart):.1f} HU apart.")

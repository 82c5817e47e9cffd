"""guarded-ct against svmbir, which needs `pip install svmbir`.

The problem is svmbir's own, with the σs that it chooses. Its projector differs from ours, so each
side runs to 1 HU from its own minimiser. Its matrix is cached, and it is told the fewest iterations
that suffice. Both pay for FBP.
"""

import time
from dataclasses import replace
from functools import cache
from pathlib import Path

import torch
from contest import OURS, RIVAL, TWIN, Contest, entrant, race_rows
from optima import CACHE, cached, hounsfield
from races import by_solver
from store import Rows, Store
from subsets_ct import MOST, RIVALS_AT_256
from weighted_scans import Scan, simulated

import deviopt as dv
from deviopt.evaluation.race import Outcome

SIZE, CONVERGED = 256, 100  # iterations
RELAXATIONS = 1.0, 1.3, 1.6, 1.8  # the first is its default
ROLES = {
    OURS: [entrant("guarded-ct")],
    TWIN: [
        entrant("GuardedQuasiNewton"),
        entrant("GuardedQuasiNewton", prior_share=0.6, diagonal=0.001, memory=40, period=10),
    ],
    RIVAL: RIVALS_AT_256,
}


def as_svmbir_poses_it(data: Path, split: str, index: int) -> Scan:
    import svmbir

    scan = simulated(dv.WeightedScanner(SIZE), dv.QGGMRF(), data / "ct" / split, index)
    sinogram = scan.y[:, None].numpy()
    weights = svmbir.calc_weights(sinogram, "transmission")
    counts = torch.from_numpy(weights[:, 0] / svmbir.auto_sigma_y(sinogram, weights) ** 2).float()
    prior = dv.QGGMRF(2, float(svmbir.auto_sigma_x(sinogram)) / scan.factor, wrap=True)
    axis = torch.arange(SIZE) - (SIZE - 1) / 2
    return replace(
        scan, counts=counts, prior=prior, support=torch.hypot(axis[:, None], axis) < SIZE / 2
    )


def reconstructed(scan: Scan, iterations: int, relaxation: float) -> tuple[torch.Tensor, float]:
    import svmbir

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


def their_minimiser(scan: Scan) -> torch.Tensor:
    return cached(lambda: reconstructed(scan, CONVERGED, 1.0)[0], "svmbir", scan.y)


def svmbir_outcome(scan: Scan, relaxation: float) -> Outcome:
    target = their_minimiser(scan)

    @cache
    def attempt(iterations: int) -> Outcome:
        image, seconds = reconstructed(scan, iterations, relaxation)
        return Outcome(2 * iterations, seconds, hounsfield(image, target))

    too_few, enough = 0, 8
    while attempt(enough).miss > 1 and enough < CONVERGED:
        too_few, enough = enough, 2 * enough
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        too_few, enough = (middle, enough) if attempt(middle).miss > 1 else (too_few, middle)
    return attempt(enough)


def measured(store: Store) -> tuple[dict[str, object], list[dict]]:
    """The labels, and for each test slice the outcomes and the distance between the minimisers."""

    def calls(key: str) -> float:
        scans = (as_svmbir_poses_it(store.data, "val", index) for index in contest.validation)
        return sum(svmbir_outcome(scan, float(key.split()[-1])).calls for scan in scans)

    def measure(index: int) -> dict:
        scan = as_svmbir_poses_it(store.data, "test", index)
        theirs = {
            role: svmbir_outcome(scan, relaxation) for role, relaxation in relaxations.items()
        }
        apart = hounsfield(their_minimiser(scan), scan.minimiser())
        return {"outcomes": contest.round(chosen, index) | theirs, "apart": apart}

    def case(split: str, index: int) -> object:
        return as_svmbir_poses_it(store.data, split, index).case()

    contest = Contest("svmbir", "ours", case, ROLES, MOST)
    tried = store("svmbir", (f"relaxed by {r}" for r in RELAXATIONS), calls)
    best = float(min(tried, key=tried.get).split()[-1])
    chosen, relaxations = contest.chosen(store), {"svmbir": RELAXATIONS[0], "svmbir, tuned": best}
    labels = contest.labels(store) | {
        role: f"`relax_factor={r}`" for role, r in relaxations.items()
    }
    return labels, list(store("svmbir", contest.tests, measure).values())


def svmbir_race(store: Store) -> Rows:
    labels, slices = measured(store)
    return race_rows(labels, by_solver(one["outcomes"] for one in slices))


TABLES = (svmbir_race,)

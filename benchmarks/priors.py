"""Better images: the learned prior against TV, and the weight that is chosen from the data."""

import warnings
from collections.abc import Callable
from functools import cache
from itertools import product

import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image
from scipy.interpolate import CubicSpline
from store import ROOT, Rows, Store
from weighted_scans import VARIANTS

import deviopt as dv
from deviopt.io.images.quality import psnr, ssim
from deviopt.solvers import weights
from deviopt.tomography.ct.scanner import usual_prior

SCANS = {
    "90 views, 2e4 photons": dv.WeightedScanner(256, 90, photons=2e4),
    "360 views, 5e3 photons": dv.WeightedScanner(256, 360, photons=5e3),
}
PRIORS = {"Huber-TV": "huber_tv", "TV": "tv", "q-GGMRF": "qggmrf", "`ridge-ct`": "ridge"}
COMPARED = "TV", "`ridge-ct`"
OTHER_SCANS = "as usual", "60 views", "a 120° arc", "5e3 photons", "fan beam", "metal"
PATIENTS = {"test": "test", "validation": "val", "training": "train/LIDC-IDRI-0314"}
PICTURE = ROOT / "docs/images/ridge.png"


def prior_for(name: str, scanner: dv.WeightedScanner, strength: float) -> dv.Prior:
    if name != "ridge":
        return usual_prior(name, scanner, strength)
    return dv.load_prior("ridge-ct", usual_prior("huber_tv", scanner, strength).weight)


def scanned(store: Store, scanner: dv.WeightedScanner, split: str, index: int) -> tuple:
    image = scanner.image_of(dv.open_images(store.data / "ct" / split)[index])
    return scanner.measure(image, seed=index), scanner.truth(image)


def solved(problem: dv.Problem) -> torch.Tensor:
    with warnings.catch_warnings(action="ignore", category=dv.NotConvergedWarning):
        return dv.solve(problem, dv.recommend(problem)[0].solver, 300, accuracy=2e-3).x


def peak(quality: Callable[[float], float], first: float) -> tuple[float, float]:
    """The best factor and its quality, by a spline through a grid of factors of two."""
    known = {k: quality(first * 2.0**k) for k in (-1, 0, 1)}
    while (best := max(known, key=known.get)) in (min(known), max(known)):
        k = best + (1 if best == max(known) else -1)
        known[k] = quality(first * 2.0**k)
    spline = CubicSpline(*zip(*sorted(known.items()), strict=True))
    grid = np.linspace(best - 1, best + 1, 41)
    return first * 2 ** grid[spline(grid).argmax()], max(spline(grid).max(), known[best])


def ridge_quality(store: Store) -> Rows:
    """Each prior gets the one weight that is best for these very slices."""

    def measure(key: tuple[str, str, str]) -> list:
        scanner = SCANS[key[0]]
        cases = [scanned(store, scanner, PATIENTS[key[2]], index) for index in range(2, 32, 4)]

        @cache
        def scores(strength: float) -> np.ndarray:
            prior = prior_for(PRIORS[key[1]], scanner, strength)
            images = (solved(dv.pwls_problem(scanner.operator, *data, prior)) for data, _ in cases)
            return np.array([[psnr(x, t), ssim(x, t)] for x, (_, t) in zip(images, cases)])  # noqa: B905

        strength, _ = peak(lambda s: scores(s)[:, 0].mean(), 2.0)
        return [strength, *scores(strength).T.tolist()]

    yield "patient", "scan", "TV's PSNR, dB", "gain of `ridge-ct`, dB", "TV's SSIM", "its SSIM"
    for patient, scan in product(PATIENTS, SCANS):
        tv, ridge = store("ridge-quality", [(scan, p, patient) for p in COMPARED], measure).values()
        gains = np.subtract(ridge[1], tv[1])
        gain = f"{gains.mean():+.2f} (least {gains.min():+.2f})"
        similarities = (f"{np.mean(one[2]):.3f}" for one in (tv, ridge))
        yield patient, scan, f"{np.mean(tv[1]):.2f}", gain, *similarities


def draw(store: Store) -> None:
    """One test slice and the walnut, with the weights of the table and of the command."""
    name, scanner = next(iter(SCANS.items()))
    (data, truth), figure = (
        scanned(store, scanner, "test", 14),
        Figure((9, 6.4), layout="constrained"),
    )
    strengths = store("ridge-quality", [(name, p, "test") for p in COMPARED], lambda _: None)
    priors = (prior_for(PRIORS[p], scanner, s) for (_, p, _), (s, *_) in strengths.items())
    slices = [truth, *(solved(dv.pwls_problem(scanner.operator, *data, p)) for p in priors)]
    walnut = store.data / "sinograms/walnut"
    scan = {"geometry": walnut / "geometry.yaml", "beam": "cone", "roi": [[124, 132], None, None]}
    few = {"view_step": 5, "iterations": 60}
    ridge = {"problem": "ridge", "solver": "guarded-ct-3d"}
    runs = {"solver": "fbp"}, few | {"problem": "tv"}, few | ridge
    nuts = [dv.reconstruct(walnut / "projections.npy", **scan, **run).images[4] for run in runs]
    titles = "the truth", "TV", "ridge-ct", "FDK, 241 views", "TV, 49 views", "ridge-ct, 49 views"
    shown = [x[48:208, 48:208] for x in slices] + [x[38:218, 38:218] for x in nuts]
    for k, axis in enumerate(figure.subplots(2, 3).flat):
        axis.imshow(shown[k], cmap="gray", clim=(0.75, 1.3) if k < 3 else (0, 0.065))
        axis.set_title(titles[k], fontsize=10)
        axis.axis("off")
    figure.savefig(PICTURE, dpi=110)
    Image.open(PICTURE).convert("L").save(PICTURE, optimize=True)


def auto_case(store: Store, split: str, scan: str, prior: str, index: int) -> list[float]:
    """The dB that are lost, the chosen weight over the best, and the solves with the last."""
    scanner = dv.WeightedScanner(256, **VARIANTS[scan][0])
    (data, truth), usual = scanned(store, scanner, split, index), prior_for(prior, scanner, 1.0)
    calls, solve = [], weights.solve

    def pose(weight: float | str) -> dv.Problem:
        return dv.pwls_problem(scanner.operator, *data, usual, weight=weight)

    def counted(*arguments, **options) -> dv.Result:
        calls.append((result := solve(*arguments, **options)).iterations)
        return result

    weights.solve = counted
    try:
        chosen = pose("auto").chosen_weight
    finally:
        weights.solve = solve
    quality = cache(lambda weight: psnr(solved(pose(weight)), truth))
    best, top = peak(quality, chosen)
    return [top - quality(chosen), chosen / best, len(calls) + 1]


def auto_rows(store: Store, split: str, indices: tuple[int, ...]) -> Rows:
    keys = [(s, p, i) for s in OTHER_SCANS for p in PRIORS.values() for i in indices]
    measured = store(f"auto-weight-{split}", keys, lambda key: auto_case(store, split, *key))
    yield "dB lost against the best weight", *PRIORS, "the most solves"
    for scan in OTHER_SCANS:
        found = [np.array([measured[scan, p, i] for i in indices]) for p in PRIORS.values()]
        cells = (f"{one[:, 0].mean():.2f} (worst {one[:, 0].max():.2f})" for one in found)
        yield scan, *cells, int(max(one[:, 2].max() for one in found))


def auto_weight(store: Store) -> Rows:
    return auto_rows(store, "test", (6, 22))


TABLES = ridge_quality, auto_weight

if __name__ == "__main__":
    import sys
    from pathlib import Path

    draw(Store(data_folder=Path(sys.argv[1]), may_measure=False))

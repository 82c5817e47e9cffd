"""The paper's study: each variant of `configs/study.yaml` is trained, and tested on 8 slices.

A training takes 15 to 30 minutes of one core, and resumes from its checkpoint in build/study.
Nothing is timed, so several processes may run the same command.
"""

import subprocess
import sys
import warnings
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from store import ROOT, Rows, Store

import deviopt as dv
from deviopt.evaluation.reference import Reference, ReferenceRun, best_classical
from deviopt.evaluation.summary import resolution
from deviopt.evaluation.tables import short
from deviopt.problems.family import evenly_chosen

SLICES = 8
KEPT = (1, 2, 3, 5, 7, 10, 11, 12, 13, 15, 17, 20, 25, 30, 50, 70, 100, 200, 300, 500, 1000)
SHOWN = (10, 20, 100, 1000)
FROM_FBP = 100  # iterations; by then the start no longer matters
VARIANTS = {  # a config in variant/, its label and its seeds
    "alpha_0.999": ("α = 0.999", (0, 1, 2)),
    "alpha_0.5": ("α = 0.5", (0, 1, 2)),
    "alpha_0.9": ("α = 0.9", (0,)),
    "alpha_0.99": ("α = 0.99", (0,)),
    "fixed_unroll": ("α = 0.999, always 10 iterations", (0,)),
    "unbounded": ("unbounded", (0,)),
}
PROBLEMS = {  # its maker, the twin, the accelerated baseline, and the best classical rival's name
    "huber_tv": (dv.huber_tv_problem, dv.GradientDescent(), dv.Nesterov(), "L-BFGS, Fourier"),
    "wavelet": (dv.wavelet_problem, dv.ISTA(), dv.FISTA(), "FISTA, subband steps"),
}


class Gaps(NamedTuple):
    """Relative gaps by their start, as (seeds, slices, kept iterations). NaN has become ∞."""

    zero: np.ndarray
    fbp: np.ndarray
    accuracy: float

    def at(self, n: int, start: str = "zero") -> np.ndarray:
        return getattr(self, start)[..., KEPT.index(n)]


@cache
def cases(data: Path, kind: str) -> list[tuple[dv.Problem, Reference]]:
    """Every seed is tested on the same noise. F* is found in float64."""
    scanner, slices, made = dv.Scanner(128), dv.open_images(data / "ct/test"), []
    for index in evenly_chosen(len(slices), SLICES):
        y = scanner.measure(slices[index].image(128), seed=index)
        problem, exact = (PROBLEMS[kind][0](scanner.operator, v) for v in (y, y.double()))
        warm = dv.solve(exact, dv.load_solver(f"guarded-{kind.replace('_', '-')}-512"), 30)
        made.append((problem, ReferenceRun(100, 1e-9).starting_at(exact, warm.x)))
    return made


def trained(data: Path, kind: str, variant: str, seed: int) -> dv.Solver:
    folder = ROOT / f"build/study/{kind}-{variant}-{seed}"
    if not (folder / "solver.pt").exists():
        command = [sys.executable, "-m", "deviopt", "train", "-cn", "study", "hydra.mode=RUN"]
        command += [f"experiment={kind}_128", f"variant={variant}", f"seed={seed}", "data=folder"]
        command += [f"data.root={data / 'ct'}", f"output={folder}", "test=false", "progress=false"]
        subprocess.run([*command, "validation.slices=0"], check=True)
    with warnings.catch_warnings(action="ignore", category=dv.NoGuaranteeWarning):
        return dv.load_solver(folder / "solver.pt")


def tested(data: Path, kind: str, solver: dv.Solver) -> dict:
    curves, errors = {"zero": [], "fbp": []}, []
    for problem, optimum in cases(data, kind):
        for start, length in (("zero", KEPT[-1]), ("fbp", FROM_FBP)):
            gaps = dv.solve(problem, solver, length, x0=start).objective / optimum.value - 1
            gaps = gaps.nan_to_num(torch.inf, torch.inf)
            curves[start].append([float(gaps[n]) for n in KEPT if n <= length])
            errors += [float(optimum.accuracy / optimum.value), float(-gaps.min())]
    # The runs themselves are in float32, which rounds their F.
    return curves | {"accuracy": max(*errors, torch.finfo(torch.float32).eps / 2)}


def outcomes(store: Store, kind: str) -> dict[str, Gaps]:
    """By the labels of the table's rows."""
    (_, twin, accelerated, _), name = PROBLEMS[kind], kind.replace("_", "-")
    rows = {label: [label] for label in ("twin", "accelerated", "best")}
    for variant, (label, seeds) in VARIANTS.items():
        rows[label] = [f"{variant} {seed}" for seed in seeds]
    rows["shipped"] = ["shipped"]

    def measure(key: str) -> dict:
        if " " in key:
            variant, seed = key.split()
            return tested(store.data, kind, trained(store.data, kind, variant, int(seed)))
        others = {
            "twin": twin,
            "accelerated": accelerated,
            "best": best_classical(cases(store.data, kind)[0][0]),
            "shipped": dv.load_solver(f"deviation-{name}-128"),
        }
        return tested(store.data, kind, others[key])

    keys = [key for keys in rows.values() for key in keys]
    measured = store(f"study-{name}", keys, measure)
    return {
        label: Gaps(
            *(np.array([measured[key][start] for key in keys]) for start in ("zero", "fbp")),
            max(measured[key]["accuracy"] for key in keys),
        )
        for label, keys in rows.items()
    }


def least_gap(results: dict[str, Gaps]) -> float:
    """The smallest to show. What even the best solver leaves of the gap is float32's error."""
    plateau = np.min([gaps.at(KEPT[-1]).min(0) for gaps in results.values()], axis=0).max()
    return resolution(max(plateau, *(gaps.accuracy for gaps in results.values())))


def row_names(kind: str) -> dict[str, str]:
    """For the rows whose label is the same in both problems, though their solver is not."""
    _, twin, accelerated, rival = PROBLEMS[kind]
    return {
        "twin": f"{type(twin).__name__}, the twin",
        "accelerated": type(accelerated).__name__,
        "best": rival,
        "shipped": f"`deviation-{kind.replace('_', '-')}-128`",
    }


def gap_rows(store: Store, kind: str) -> Rows:
    """The mean over seeds and slices, with the least and the largest of them."""
    results, names = outcomes(store, kind), row_names(kind)
    floor = least_gap(results)

    def cells(gaps: Gaps) -> Iterator[str]:
        for values in (*map(gaps.at, SHOWN), gaps.at(10, "fbp")):
            mean, low, high = (short(f(values), floor) for f in (np.mean, np.min, np.max))
            yield mean if low == high else f"{mean} ({low} to {high})"

    yield "solver", "seeds", *(f"n = {n}" for n in SHOWN), "n = 10 from FBP"
    for label, gaps in results.items():
        yield names.get(label, label), len(gaps.zero) if label in _LEARNED else "", *cells(gaps)


_LEARNED = [label for label, _ in VARIANTS.values()]


def study_huber_tv(store: Store) -> Rows:
    return gap_rows(store, "huber_tv")


def study_wavelet(store: Store) -> Rows:
    return gap_rows(store, "wavelet")


TABLES = study_huber_tv, study_wavelet

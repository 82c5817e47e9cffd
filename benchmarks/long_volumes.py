"""The problem that `reconstruct` poses for an object whose ends only some views see."""

import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from cone_memory import phantom, write_counts
from store import Rows, Store
from timing import cone_scan
from torch.nn.functional import interpolate
from weighted_scans import volume

import deviopt as dv
from deviopt.tomography.measured.choice import scan_model

ACCURACY, MOST, FEWEST_FOR_A_MINIMISER, ENTRIES = 1e-3, 40, 60, 1 << 20
TWINS = [{"step": s, "balance": b} for s in (1.0, 1.4) for b in (1.0, 2.0, 4.0)]


def patient(data: Path, split: str, size: int) -> torch.Tensor:
    """Stretched to half as long again as the detector, and cut to the field of view."""
    x = interpolate(
        volume(data, split, 0)[None, None], (size * 3 // 2, size, size), mode="trilinear"
    )
    axis = torch.linspace(-1, 1, size)
    return x[0, 0] * (torch.hypot(axis[:, None], axis) < 0.96) * 7 / size


def posed(x: torch.Tensor) -> tuple[dv.Problem, torch.Tensor]:
    """With the voxels that all views see."""
    size, views = x.shape[-1], max(x.shape[-1] * 720 // 512, 12)
    scan = cone_scan(size, views)
    known = {
        key: getattr(scan, key)
        for key in ("angles", "bin_width", "source_distance", "detector_distance")
    }
    with TemporaryDirectory() as folder, dv.set_up_on(x.device):
        write_counts(folder, size, views, x)
        model = scan_model(
            f"{folder}/scan.npy", beam="cone", layout="projections", values="counts", **known
        )
        return model.problem(0, x.device), model.well_seen(x.device)


def compared(x: torch.Tensor, twin: dict, most: int = MOST) -> dict:
    """The minimiser is where our own run ends if it goes on for four times as long, or longer."""
    (problem, seen), paths, found = posed(x), {}, {}
    places = seen.flatten().nonzero()[:, 0]
    places = places[:: len(places) // ENTRIES | 1].clone()

    def solved(solver: dv.Solver, iterations: int, path: list, **options: object) -> dv.Result:
        def keep(_: int, state: dv.State) -> None:
            path.append(state.x.flatten()[places])

        with warnings.catch_warnings(action="ignore", category=dv.NotConvergedWarning):
            return dv.solve(problem, solver, iterations, history=False, callback=keep, **options)

    for name, solver in {
        "twin": dv.GuardedSubsets(**twin),
        "ours": dv.load_solver("subsets-ct-3d"),
    }.items():
        run = solved(solver, most, paths.setdefault(name, []), accuracy=ACCURACY, region=seen)
        cost, seconds = float(run.operator_calls[-1]) / 2, float(run.seconds[-1])
        found[name] = {"epochs": run.iterations, "cost": cost, "seconds": seconds}
        found[name]["converged"] = bool(run.converged)
        run = run if name == "ours" else None  # the twin's state would take the memory
    longest = max(4 * run.iterations, min(FEWEST_FOR_A_MINIMISER, 2 * most))
    solved(solver, longest - run.iterations, paths["ours"], resume=run)
    best = paths["ours"][-1]
    for name, path in paths.items():
        errors = np.array([float((one - best).norm() / best.norm()) for one in path])
        own = errors[: found[name]["epochs"]]
        found[name] |= {"error": own[-1], "rise": (own / np.minimum.accumulate(own)).max()}
    return found | {"drift": errors[longest // 2], "settings": twin}


def tuned_twin(store: Store) -> dict:
    """The settings that come nearest in twelve epochs, on two validation objects at 64³."""

    def measure(_: str) -> dict:
        errors = np.zeros(len(TWINS))
        for problem, seen in map(posed, (patient(store.data, "val", 64), phantom(64, seed=1))):
            best = dv.solve(problem, "subsets-ct-3d", 100, history=False).x[seen]
            ends = (
                dv.solve(problem, dv.GuardedSubsets(**one), 12, history=False).x for one in TWINS
            )
            errors += [float((x[seen] - best).norm().log()) for x in ends]
        return TWINS[errors.argmin()]

    return store("long-volumes", ["twin"], measure)["twin"]


def rows_of(name: str, found: dict) -> Rows:
    twin = ", ".join(f"{key}={value}" for key, value in found["settings"].items())
    for role, solver in ("ours", "`subsets-ct-3d`"), ("twin", f"`GuardedSubsets({twin})`"):
        run = found[role]
        over = "over " * (not run["converged"])
        spent = f"{over}{run['cost']:.1f}", f"{over}{run['seconds']:.3g}"
        yield (
            name,
            solver,
            *spent,
            f"{run['error']:.1e}",
            f"{run['rise']:.1f}",
            f"{found['drift']:.0e}",
        )


HEADINGS = (
    "object",
    "solver",
    "cost in epochs",
    "seconds",
    "error at the end",
    "its largest rise",
    "the minimiser's drift",
)


def long_volumes(store: Store) -> Rows:
    objects = {
        "a long patient at 256³": lambda: patient(store.data, "test", 256),
        "the phantom at 128³": lambda: phantom(128),
    }
    twin = tuned_twin(store)
    yield HEADINGS
    for name, found in store(
        "long-volumes", objects, lambda key: compared(objects[key](), twin)
    ).items():
        yield from rows_of(name, found)


TABLES = (long_volumes,)

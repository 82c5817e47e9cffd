"""What earlier releases stored, brought up to date as it is read. No other file knows of them."""

import math
import re
from collections.abc import Sequence
from operator import add
from typing import Any

from torch import Tensor
from torch.nn.functional import pad

Contents = dict[str, Any]

_SPLITS, _LEARNED = "tomography.simulation.splits", "solvers.learned"
_MOVED = {
    "data.splits": _SPLITS,
    "families.splits": _SPLITS,
    "tomography.pet.patients": _SPLITS,
    f"{_LEARNED}.guard": f"{_LEARNED}.guarded.guard",
    f"{_LEARNED}.guarded_quasi_newton": f"{_LEARNED}.guarded.quasi_newton",
    f"{_LEARNED}.guarded_smooth": f"{_LEARNED}.guarded.smooth",
    f"{_LEARNED}.guarded_wavelet": f"{_LEARNED}.guarded.wavelet",
    f"{_LEARNED}.momentum": f"{_LEARNED}.guarded.momentum",
    f"{_LEARNED}.preconditioner_design": f"{_LEARNED}.guarded.preconditioner_design",
}
_OF_SUBSETS = "design.filter.last.bias"
_GROWTH = {
    "design.constants.hidden.0.weight": (0, 4),
    "design.constants.last.weight": (3, 0),
    "design.constants.last.bias": (3,),
    "design.filter.hidden.0.weight": (0, 4),
}
_FIRST_RATE = 3e-3  # taken when none was named, until short trials found one


def with_current_paths(stored: Any) -> Any:
    """Of our classes and functions, in a config or in the description of a network.

    >>> with_current_paths({"_target_": "deviopt.data.splits.folder_splits"})
    {'_target_': 'deviopt.tomography.simulation.splits.folder_splits'}
    """
    if isinstance(stored, list):
        return [*map(with_current_paths, stored)]
    if isinstance(stored, dict):
        return {key: with_current_paths(value) for key, value in stored.items()}
    path = isinstance(stored, str) and re.fullmatch(r"deviopt\.([\w.]+)([.:]\w+)", stored)
    return f"deviopt.{_MOVED.get(path[1], path[1])}{path[2]}" if path else stored


def config(stored: Contents) -> Contents:
    """A saved `config.yaml`."""
    current: Contents = with_current_paths(stored)
    current.get("evaluation", {}).setdefault("fair", False)
    return current


def solver(stored: Contents) -> Contents:
    """Version 2 added the user's own parts, 3 the class's path and later changes, and 4 some
    inputs and outputs of `GuardedSubsets`' networks."""
    added: Contents = {"parts": {}, "untrained_weights": None, "path": None, "changes": {}}
    current: Contents = with_current_paths(added | stored)
    for key in ("weights", "untrained_weights") if stored.get("version", 4) < 4 else ():
        current[key] = current[key] and _widened(current[key])
    return current


def _growth(weights: Contents) -> dict[str, tuple[int, ...]]:
    """By name, how many rows and columns the layers of a `GuardedSubsets` have gained."""
    owners = [name.removesuffix(_OF_SUBSETS) for name in weights if name.endswith(_OF_SUBSETS)]
    return {owner + name: growth for owner in owners for name, growth in _GROWTH.items()}


def _widened(weights: Contents) -> Contents:
    """The new weights are zero, so the steps are as before."""
    growth = _growth(weights)
    return {name: _padded(values, growth.get(name, ())) for name, values in weights.items()}


def _padded(values: Tensor, growth: tuple[int, ...]) -> Tensor:
    return pad(values, [n for more in growth[::-1] for n in (0, more)]) if growth else values


def trained_problems(trained_for: Contents) -> Sequence[str]:
    """A solver that lacks the list holds the configs that it was trained from."""
    match trained_for:
        case {"problems": [*names]}:
            return names
        case {"problem": {"_target_": str(target)}}:
            return [target.rpartition(".")[2].removesuffix("_problem")]
        case {"family": {"_target_": str(target), **family}} if target.endswith(
            ".WeightedCTFamily"
        ):
            priors: Any = family.get("priors", ["huber_tv", "qggmrf"])
            return [*priors, *["pwls"] * ("huber_tv" in priors)]
        case {"family": str(name)} if name.partition("(")[0].endswith("WeightedCTFamily"):
            return "huber_tv", "pwls"
    return ()


def checkpoint(stored: Contents) -> Contents:
    """Version 3 came with the wider networks of solver 4."""
    version = stored["version"]
    stored = stored if version > 1 else _second_checkpoint(stored)
    if version > 2:
        return stored
    growth = _growth(weights := stored["state_dict"])
    for optimiser in stored.get("optimizer_states", []):
        for place, state in optimiser["state"].items() if growth else ():
            name = [*weights][place]
            moments = {
                k: v for k, v in state.items() if getattr(v, "shape", 0) == weights[name].shape
            }
            state |= {key: _padded(values, growth.get(name, ())) for key, values in moments.items()}
    for holder in filter(None, (stored, stored.get("best"))):
        holder["state_dict"] = _widened(holder["state_dict"])
    solver = stored.get("settings", {}).get("solver")
    shapes = solver.get("weights", {}) if isinstance(solver, dict) else {}
    for name, more in _growth(shapes).items():
        shapes[name] = [*map(add, shapes[name], more)]
    return stored


def _second_checkpoint(stored: Contents) -> Contents:
    """Version 1 held the best weights itself, and had no scheduler for the usual decay."""
    step, training = stored["global_step"], stored["settings"].get("training", {})
    steps, callbacks = training.get("steps", math.inf), stored.get("callbacks", {})
    if not stored.get("lr_schedulers", True):
        groups = stored["optimizer_states"][0]["param_groups"]
        stored["lr_schedulers"] = [{"last_epoch": step, "lr_lambdas": [None] * len(groups)}]
        before, now = (1 + math.cos(math.pi * n / steps) for n in (step - 1, step))
        for group in groups if training.get("cosine_decay") else []:
            group["lr"] *= now / before
    kept = callbacks.get("Validation") or callbacks.get("PriorValidation") or {}
    current: Contents = {"scores": [kept[key] for key in ("first", "score") if key in kept]}
    if "weights" in kept:
        owner = "solver" if "Validation" in callbacks else "prior"
        weights = {f"{owner}.{name}": values for name, values in kept["weights"].items()}
        current["best"] = {"state_dict": weights, "global_step": kept["step"]} | current
    has_timed_out = "Timer" in callbacks and step < steps
    return stored | current | {"status": "paused" if has_timed_out else "running"}


def run_settings(checkpoint: Contents, today: Contents) -> Contents:
    """A checkpoint's settings, with those that its release did not record."""
    stored: Contents = with_current_paths(checkpoint["settings"])
    training, solver = stored.get("training"), stored.get("solver")
    if isinstance(training, dict) and isinstance(asked := today.get("training"), dict):
        added: Contents = {"optimiser": "adam", "scheduler": None}
        stored["training"] = training = {k: v for k, v in added.items() if k in asked} | training
        is_unnamed = "learning_rate" not in checkpoint and asked.get("learning_rate") is None
        if is_unnamed and training.get("learning_rate") == _FIRST_RATE:
            training["learning_rate"] = None
    if isinstance(solver, dict) and "class" in solver and isinstance(today.get("solver"), dict):
        added = {key: False for key in ("accelerated", "volumes") if key in today["solver"]}
        stored["solver"] = today["solver"] | added | solver
    return stored

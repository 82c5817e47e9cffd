"""Name solvers and a sweep's jobs by what differs between them."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf

from deviopt.cli import build
from deviopt.solvers import LearnedSolver, Solver

_NO_SETTINGS = "deviopt", "problems", "horizon", "operator_scale", "found_rate"


def swept(*prefixes: str) -> list[str]:
    """This job's overrides that are not the same for the whole sweep."""
    if not build.is_sweep():
        return []
    own, hydra = build.overrides_of(*prefixes or [""]), HydraConfig.get()
    if not (path := Path(hydra.sweep.dir) / "multirun.yaml").exists():  # with another sweeper
        return own
    fixed = OverridesParser.create().parse_overrides([*OmegaConf.load(path).hydra.overrides.task])
    keys = {one.get_key_element() for one in fixed if not one.is_sweep_override()}
    return [item for item in own if item.partition("=")[0] not in keys]


def labels_of_files(solvers: Mapping[str, Solver[Any]]) -> dict[str, str]:
    """For those that are labelled by their files: the class, and the settings that differ."""
    learned = ((path, one) for path, one in solvers.items() if isinstance(one, LearnedSolver))
    files = {path: one for path, one in learned if path.endswith((".pt", ".npz"))}
    known = {path: dict(_settings(solver)) for path, solver in files.items()}
    labels = {}
    for path, solver in files.items():
        alike = [known[other] for other in files if type(files[other]) is type(solver)]
        own = known[path].items()
        changes = [f"{k}={v}" for k, v in own if any(other.get(k) != v for other in alike)]
        labels[path] = ", ".join([type(solver).__name__, *changes])
    taken = [*labels.values(), *solvers]
    return {
        path: label if taken.count(label) == 1 else f"{label} ({place})"
        for place, (path, label) in enumerate(labels.items(), 1)
    }


def _settings(solver: LearnedSolver[Any]) -> Iterator[tuple[str, Any]]:
    yield from ((name, type(part).__name__) for name, part in solver.given_parts.items())
    yield from _flat({k: v for k, v in solver.trained_for.items() if k not in _NO_SETTINGS})
    yield from solver.settings.items()


def _flat(settings: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.".removeprefix("training."))
        elif key == "_target_":
            yield prefix[:-1], re.sub(r".*\.", "", value)
        else:
            yield prefix + key, value

"""The record of an evaluation, and its versioned JSON file."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deviopt.errors import InputError
from deviopt.storage.files import PathLike, reading, write_text

FORMAT, VERSION = "deviopt results", 2
_START_NAMES = {"fbp": "FBP", "osem": "OSEM"}


@dataclass(frozen=True)
class Run:
    """One solver on one case. The three lists have an entry per iteration, from the start on."""

    group: str
    case: int
    solver: str
    optimum: float
    accuracy: float
    objective: list[float]
    operator_calls: list[float]
    seconds: list[float]
    diverged: bool = False
    rejections: list[int] | None = None
    """The iterations at which a guard rejected the proposal."""
    horizon: int | None = None
    psnr: float | None = None
    ssim: float | None = None
    measures: dict[str, list[float]] = field(default_factory=dict)
    """For PET, PETRIC's measures from iteration 1 on."""

    @property
    def gaps(self) -> NDArray[np.float64]:
        """F − F*, and NaN where F is not finite."""
        gaps = np.array(self.objective, dtype=float) - self.optimum
        return np.where(np.isfinite(gaps), gaps, np.nan)

    @property
    def scale(self) -> float:
        """What a relative gap is relative to: |F*|, or 1 where that is 0."""
        return abs(self.optimum) or 1.0


@dataclass
class Results:
    """Runs, PNG pictures in base64 by group and caption, and each group's settings."""

    runs: list[Run] = field(default_factory=list)
    pictures: dict[str, dict[str, str]] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    differences: dict[str, dict[str, dict[str, Any]]] = field(default_factory=dict)
    """For each pictured iterate, its relative "distance" from the minimiser, and a "png" of it."""
    roles: dict[str, dict[str, str]] = field(default_factory=dict)
    """By group and solver: "trained", "untrained" or "classical"."""
    twins: dict[str, dict[str, str | None]] = field(default_factory=dict)
    """By group, the label of each trained solver's untrained twin."""
    with_set_up: dict[str, bool] = field(default_factory=dict)
    """By group, whether the seconds include each operator's set-up."""

    def __repr__(self) -> str:
        lines = ["Results, for deviopt.gap_table and deviopt.plot_results"]
        for group, solvers in self.grouped().items():
            lines.append(
                f"  {group}, {max(map(len, solvers.values()))} problems: {'; '.join(solvers)}"
            )
        return "\n".join(lines)

    def grouped(self) -> dict[str, dict[str, list[Run]]]:
        groups: dict[str, dict[str, list[Run]]] = {}
        for run in self.runs:
            groups.setdefault(run.group, {}).setdefault(run.solver, []).append(run)
        return groups

    def relabelled(self) -> Results:
        """For readers: with the "labels" of each group's settings in place of files' paths."""

        def renamed(group: str, item: Any) -> Any:
            if isinstance(item, dict):
                return {renamed(group, key): renamed(group, value) for key, value in item.items()}
            for path, label in self.settings.get(group, {}).get("labels", {}).items():
                if isinstance(item, str) and (item == path or item.startswith(f"{path}, ")):
                    return label + item.removeprefix(path)
            return item

        by_group = {
            name: {group: renamed(group, part) for group, part in getattr(self, name).items()}
            for name in ("pictures", "differences", "roles", "twins")
        }
        settings = {
            group: {k: renamed(group, v) if k == "tuned" else v for k, v in entries.items()}
            for group, entries in self.settings.items()
        }
        runs = [replace(run, solver=renamed(run.group, run.solver)) for run in self.runs]
        return Results(runs, settings=settings, with_set_up=self.with_set_up, **by_group)

    def save(self, path: PathLike) -> None:
        """Write strict JSON, in which a value that is not finite is null."""
        contents = {"format": FORMAT, "version": VERSION, **_without_nan(asdict(self))}
        write_text(path, json.dumps(contents, allow_nan=False))

    @classmethod
    def load(cls, path: PathLike) -> Results:
        with reading(Path(path), "results"):
            contents = json.loads(Path(path).read_text(encoding="utf-8"))
            if contents.get("format") != FORMAT or contents.get("version") not in (1, VERSION):
                raise InputError(f"{path} is not a {FORMAT} file of version 1 or {VERSION}.")
            runs = [Run(**run) for run in contents["runs"]]
            others = contents.keys() - {"format", "version", "runs"}
            return cls(runs, **{name: contents[name] for name in others})

    @classmethod
    def merge(cls, parts: Iterable[Results]) -> Results:
        """Join shards or the jobs of a sweep. A run that several of them made counts once."""
        merged, runs = cls(), {}
        for part in parts:
            runs.update({(run.group, run.case, run.solver): run for run in part.runs})
            merged.settings.update(part.settings)
            merged.with_set_up.update(part.with_set_up)
            for name in ("pictures", "differences", "roles", "twins"):
                for group, entries in getattr(part, name).items():
                    getattr(merged, name).setdefault(group, {}).update(entries)
        merged.runs = list(runs.values())
        return merged


def labelled(solver: str, start: str) -> str:
    """The label of a solver's runs from a named start."""
    return f"{solver}, from {_START_NAMES.get(start, start)}"


def unlabelled(label: str) -> tuple[str, str]:
    """The solver's own label, and the words that name the start, if there are any."""
    start = re.search(", from (FBP|OSEM|zero|flat)$", label)
    return (label[: start.start()], start[0]) if start else (label, "")


def _without_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

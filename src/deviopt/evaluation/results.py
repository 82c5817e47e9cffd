"""The record of an evaluation, and its versioned JSON file."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deviopt.errors import InputError
from deviopt.files import PathLike, reading, write_text

FORMAT, VERSION = "deviopt results", 1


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


@dataclass
class Results:
    """Runs, PNG pictures in base64 by group and caption, and each group's settings."""

    runs: list[Run] = field(default_factory=list)
    pictures: dict[str, dict[str, str]] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)

    def grouped(self) -> dict[str, dict[str, list[Run]]]:
        """The runs by group, then by solver."""
        groups: dict[str, dict[str, list[Run]]] = {}
        for run in self.runs:
            groups.setdefault(run.group, {}).setdefault(run.solver, []).append(run)
        return groups

    def save(self, path: PathLike) -> None:
        """Write strict JSON, in which a value that is not finite is null."""
        contents = {"format": FORMAT, "version": VERSION, **_without_nan(asdict(self))}
        write_text(path, json.dumps(contents, allow_nan=False))

    @classmethod
    def load(cls, path: PathLike) -> Results:
        with reading(Path(path), "results"):
            contents = json.loads(Path(path).read_text(encoding="utf-8"))
            if (contents.get("format"), contents.get("version")) != (FORMAT, VERSION):
                raise InputError(f"{path} is not a {FORMAT} file of version {VERSION}.")
            runs = [Run(**run) for run in contents["runs"]]
            return cls(runs, contents["pictures"], contents["settings"])

    @classmethod
    def merge(cls, parts: Iterable[Results]) -> Results:
        """Join shards or the jobs of a sweep. A run that several of them made counts once."""
        merged, runs = cls(), {}
        for part in parts:
            runs.update({(run.group, run.case, run.solver): run for run in part.runs})
            merged.settings.update(part.settings)
            for group, pictures in part.pictures.items():
                merged.pictures.setdefault(group, {}).update(pictures)
        merged.runs = list(runs.values())
        return merged


def _without_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

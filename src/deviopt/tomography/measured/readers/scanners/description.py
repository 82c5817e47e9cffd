"""A scanner's text file of keys and values, and the views that lie beside it."""

import math
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from deviopt.errors import InputError
from deviopt.io.arrays import MAX_FRAMES, LazyArray
from deviopt.io.text import plain_lines
from deviopt.tomography.measured.readers.folders import joined
from deviopt.tomography.measured.readers.geometry_file import number_in

_NUMBERED = re.compile(r"(.*?)(\d+)\.(tiff?|png)", re.I)


class Description:
    """Keys are matched without regard to case and spaces. An earlier section's value counts."""

    def __init__(self, path: Path) -> None:
        self.path, section = path, ""
        self._values: dict[str, list[tuple[str, str]]] = defaultdict(list)
        for line in map(str.strip, plain_lines(path)):
            if line.startswith("["):
                section = line
            elif match := re.fullmatch(r"([^=:]+)[=:](.*?)(\s+[#;].*)?", line):
                self._values[_plain(match[1])].append((section, match[2].strip(" \t\"'")))

    def text(self, key: str) -> str:
        """It is empty if the key is missing."""
        found = self._values.get(_plain(key), [("", "")])
        if len({value for section, value in found if section == found[0][0]}) > 1:
            raise InputError(f"{self.path} gives {key} twice. Keep one.")
        return found[0][1]

    def number(self, key: str, default: float | None = None) -> float:
        if not (text := self.text(key)):
            if default is None:
                raise InputError(f"{self.path} has no {key}. Add it, or give the geometry by hand.")
            return default
        value = number_in(self.path, key, re.sub(r"\s*(deg|°)$", "", text))
        if not math.isfinite(value):
            raise InputError(f"{key} in {self.path} is {text!r}. Write a finite number.")
        return value

    def positive(self, key: str) -> float:
        if (value := self.number(key)) <= 0:
            raise InputError(f"{key} in {self.path} must be above 0, but is {value:g}.")
        return value

    def views(self, key: str, prefix: str = "", folder: str = "") -> LazyArray:
        """As many as `key` says. Scanners often add one, which closes the turn."""
        count, place = self.positive(key), self.path.parent / folder
        if count % 1 or count > MAX_FRAMES:
            raise InputError(f"{key} in {self.path} is {count:g}, which is no number of views.")
        files = numbered(place if place.is_dir() else self.path.parent, prefix or self.path.stem)
        numbers = [*files][: int(count)]
        gaps = sorted({*range(min(numbers, default=0), max(numbers, default=0))} - {*numbers})
        if gaps or not 0 <= len(files) - count <= 1 or min(numbers) > 1:
            missing = f" Number {gaps[0]} is missing." if gaps else ""
            raise InputError(
                f"{self.path} says {key}={count:g}, but there are {len(files)} numbered views "
                f"beside it.{missing} Copy the whole folder."
            )
        return joined(self.path.parent, [files[number] for number in numbers])

    def cone(self, source: str, detector: str, unit: float = 1.0) -> dict[str, Any]:
        """From the keys of the two distances from the source, which are in so many mm."""
        near, far = unit * self.positive(source), unit * self.positive(detector)
        if far < near:
            raise InputError(f"In {self.path}, {detector} is less than {source}. Correct it.")
        distances = {"source_distance": near, "detector_distance": far - near}
        return {"beam": "cone", "values": "counts", "angle_units": "degrees", **distances}


def numbered(folder: Path, prefix: str) -> dict[int, Path]:
    """The images that are named by this prefix and a number, or else the longest such series."""
    series: dict[str, dict[int, Path]] = defaultdict(dict)
    for file in folder.iterdir():
        is_ours = file.name.lower().startswith(prefix.lower())
        name = file.name[len(prefix) :] if is_ours else file.name
        if not file.name.startswith(".") and (match := _NUMBERED.fullmatch(name)):
            kind = "" if match[3].lower() != "png" else "png"
            series[f"{'/' * is_ours}{match[1].strip('_')}/{kind}"][int(match[2])] = file
    files = series.get("//") or max(series.values(), key=len, default={})
    return dict(sorted(files.items()))


def even_angles(first: float, step: float, frames: LazyArray) -> Any:
    return first + step * np.arange(frames.shape[0])


def _plain(key: str) -> str:
    return re.sub(r"[\s_]", "", key).lower()

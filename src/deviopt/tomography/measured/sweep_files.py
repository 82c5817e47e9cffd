"""Sweeps on disk. Any job may take any slab, and another takes it over if that job dies."""

import json
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from math import inf
from pathlib import Path
from typing import NamedTuple

from filelock import Timeout

from deviopt.io.images.writers import Layout
from deviopt.operators.base import Shape
from deviopt.storage.files import write_text
from deviopt.storage.locks import locked
from deviopt.tomography.measured.ledger import Batch, Ledger


class Verdict(NamedTuple):
    """On a finished sweep. The first job to see its end gives it, and all follow it."""

    change: float = inf
    error: float = inf
    iterations: int = 0
    size: float = 0.0
    """The norm of the voxels that count."""
    is_last: bool = False
    goes_in_turn: bool = False
    """Whether each slab is to wait for the one before it, since the changes have not fallen."""


@dataclass(frozen=True)
class SweepFiles:
    """Sweep 0 is the coarse grid's. Only the last finished one and the next are kept."""

    folder: Path
    coarse_shape: Shape
    shape: Shape

    def volume(self, number: int) -> Ledger:
        shape = self.shape if number else self.coarse_shape
        return Ledger(self.folder, f"sweep{number}", Layout(tuple(shape)))

    def resumed(self) -> tuple[int, Verdict]:
        """The last finished sweep. If that is damaged, the work starts afresh."""
        with locked(self.folder / "lock"):
            number = -1
            while self._verdict_file(number + 1).exists():
                number += 1
            self.volume(number + 1).verify(range(self.shape[0]))
            if number < 0:
                return number, Verdict()
            last = self.volume(number)
            if last.verify(slices := range(last.layout.shape[0])) and not last.missing(slices):
                with suppress(ValueError, TypeError):
                    return number, self._verdict(number)
            for file in self.folder.glob("sweep*"):
                file.unlink()
        return -1, Verdict()

    def begin(self, number: int) -> None:
        with locked(self.folder / "lock"):
            if not self._verdict_file(number).exists():
                self.volume(number).lay_out()

    def fill(
        self, number: int, starts: Iterable[int], make: Callable[[int], Batch], waits: bool
    ) -> None:
        """Make the slabs that are missing. Unless it `waits`, it skips those that others have."""
        volume = self.volume(number)
        for start in starts:
            with suppress(Timeout), locked(self.folder / f"slab-{number}-{start}", waits=waits):
                if not (volume.has(start) or self._verdict_file(number).exists()):
                    volume.store(make(start))

    def concluded(self, number: int, judge: Callable[[Ledger], Verdict]) -> Verdict:
        with locked(self.folder / "lock"):
            if not (file := self._verdict_file(number)).exists():
                write_text(file, json.dumps(judge(self.volume(number))))
                self.volume(number - 1).discard()
            return self._verdict(number)

    def _verdict(self, number: int) -> Verdict:
        return Verdict(*json.loads(self._verdict_file(number).read_bytes()))

    def _verdict_file(self, number: int) -> Path:
        return self.folder / f"sweep{number}-0.json"

"""A measured scan's slices, as problems to race on."""

from dataclasses import dataclass
from functools import partial
from typing import NoReturn

import torch

from deviopt.errors import InputError
from deviopt.problems.family import Example, ExampleMaker, Family, evenly_chosen
from deviopt.runtime.limits import gigabytes_allowed
from deviopt.solvers import FISTA
from deviopt.tomography.measured.footprint import require_rows_to_fit
from deviopt.tomography.measured.model import ScanModel


@dataclass(frozen=True)
class ScanRows(Family):
    """For tests alone: `tested` evenly spaced slices, and for validation some of the others."""

    model: ScanModel
    tested: int | None = None

    def batches(self, seed: int = 0, pool: int | None = None) -> NoReturn:
        raise InputError("A measured scan is for testing solvers, not for training them.")

    def held_out(self, split: str, count: int | None = None, seed: int = 0) -> list[ExampleMaker]:
        rows = evenly_chosen(len(self.model), self.tested)
        if split == "val" and not (rows := sorted({*range(len(self.model))} - {*rows})):
            raise InputError(
                "Validation needs slices that are not tested. Set evaluation.slices lower."
            )
        return [partial(self._example, rows[i]) for i in evenly_chosen(len(rows), count)]

    def _example(self, row: int, device: torch.device) -> Example:
        if not self.model.scan.options.is_volume:
            allowed = gigabytes_allowed(None, device)
            require_rows_to_fit(self.model.scan.padded_geometry, FISTA(), 1, allowed)
        return Example(self.model.problem(row, device))

"""PET and spectral CT problems of measured counts."""

import os
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import cached_property, partial
from operator import call
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from deviopt.errors import InputError, require_positive
from deviopt.io.images.volumes import Affine, read_volume
from deviopt.problems import Problem
from deviopt.tomography.measured.corrections.outliers import gaps_in
from deviopt.tomography.measured.fit import Fit, Yardstick, combined
from deviopt.tomography.measured.model import (
    Device,
    ModelOptions,
    Posed,
    Scales,
    ScanModel,
    digest,
    digest_of_all,
)
from deviopt.tomography.measured.scan import CountedScan, MeasuredScan
from deviopt.tomography.pet.problem import USUAL_PIXEL_SIZE, emission_operator, pet_problem
from deviopt.tomography.spectral.xray_tables import spectral_model


class EmissionModel(ScanModel):
    """Each row is a PET slice, reconstructed in emitted counts per pixel."""

    takes: ClassVar[tuple[str, ...]] = "weight", "strength", "background", "attenuation"
    takes += "resolution", "guide", "grid", "ring_radius", "gaps"
    reader = CountedScan
    units = "emitted counts"

    def __post_init__(self) -> None:
        scan, options = self.scan, self.options
        self.name = _guided_name(self.name, options)
        self._files = {
            key: self._like_the_counts(key, path)
            for key in ("background", "attenuation")
            if isinstance(path := getattr(options, key), str | os.PathLike)
        }
        if options.ring_radius is not None and (scan.pixel_size is None or scan.survey.is_fan):
            raise InputError("ring_radius needs bin_width, in mm, and no distances.")
        self._guide = read_volume(options.guide) if options.guide else None
        self._grid = read_volume(options.grid) if options.grid else None
        self._volume_shape = (scan.height, *self.transform.input_shape)
        if self._grid and (
            self._grid.affine is None or self._grid.values.shape != self._volume_shape
        ):
            raise InputError(f"grid must have an affine and the shape {self._volume_shape}.")

    @cached_property
    def settings(self) -> dict[str, Any]:
        rows = (self._parts(index)[1:] for index in range(len(self)))
        inputs = digest_of_all(part for row in rows for part in row if part is not None)
        chosen = {"resolution": self.options.resolution, **self._constants()}
        chosen |= {"ring_radius": self.options.ring_radius} if self.options.ring_radius else {}
        return {**chosen, "guided": self._guide is not None, "inputs": inputs}

    def doubts(self) -> list[str]:
        note = (
            f"{self._gaps.double().mean():.0%} of the lines count nothing, as in gaps between "
            "crystals, so they are left out. gaps=true turns this note off, and false keeps them."
        )
        return [*super().doubts(), *[note] * bool(self._gaps.any() and self.options.gaps is None)]

    @cached_property
    def _gaps(self) -> Tensor:
        """They are the same in every plane, so the sum of many shows them best."""
        rows = [row - self.scan.rows.start for row in self.scan.frames.spread_rows(64)]
        total = torch.cat([self.scan.sinograms(row, row + 1) for row in rows]).sum(0)
        is_gap = torch.from_numpy(gaps_in(total.numpy())) & (self.options.gaps is not False)
        if factors := self._files.get("attenuation"):  # these may have them already
            is_gap &= factors.sinograms(0, 1)[0] > 0
        return is_gap

    @property
    def affine(self) -> Affine | None:
        if self._grid is None or self._grid.affine is None:
            return None
        affine = self._grid.affine.copy()
        affine[:, 3] += self.scan.rows.start * affine[:, 2]
        return affine

    def _scales(self) -> Scales:
        """The sensitivity. The priors grow with the counts as the likelihood does."""
        counts, _, factors, _ = self._parts(len(self) // 2)
        detected = (counts + 1e-9) * (factors > 0)
        return Scales(float(detected.sum() / (detected / factors.clamp(min=1e-9)).sum()))

    def posing(self, name: str) -> Self:
        return super().posing(_guided_name(name, self.options))

    def posed(self, start: int, stop: int, device: Device) -> Posed:
        slices = [self._slice(index, device) for index in range(len(self))[start:stop]]
        problems, fits = zip(*slices, strict=True)
        return Posed([*problems], lambda images: combined(map(call, fits, images)))

    def _slice(self, index: int, device: Device) -> tuple[Problem, Callable[[Tensor], Fit]]:
        counts, background, factors, guide = self._parts(index)
        fwhm, radius = self.options.resolution or 0, self.options.ring_radius
        A = emission_operator(self.transform, factors, fwhm, ring_radius=radius)
        prior = self.recipe.pose(
            float(counts.sum()) / self.scan.bins**2, self.settings.get("weight")
        )

        def fit(image: Tensor) -> Fit:
            expected = (A(image).cpu() + background)[None]
            # Where next to nothing is expected, a count or two is still no surprise.
            weights = 1 / expected.clamp(min=1)
            return Yardstick().fit([self.scan.rows[index]], counts[None], expected, weights)

        size = self.scan.pixel_size or USUAL_PIXEL_SIZE
        return pet_problem(
            A, counts.to(device), background, prior, guide=guide, pixel_size=size
        ), fit

    def _parts(self, index: int) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        [counts] = self.scan.sinograms(index, index + 1)
        read = {key: scan.sinograms(index, index + 1)[0] for key, scan in self._files.items()}
        factors = read.get("attenuation", torch.ones_like(counts))
        if factors.median() > 1.001 or factors.max() > 1.5 or not factors.any():
            raise InputError(
                "The attenuation factors must lie between 0 and 1. If these are correction "
                "factors, give their inverses."
            )
        if (background := read.get("background")) is None:
            level: Any = self.options.background or 0
            background = torch.tensor(require_positive("background", level, or_zero=True))
        if self._gaps.any():
            factors, background = factors * ~self._gaps, background * ~self._gaps
            counts = counts * ~self._gaps
        if self._guide is None:
            return counts, background, factors, None
        grid, row = self._grid.affine if self._grid else None, self.scan.rows[index]
        guide = self._guide.plane_like(grid, row, self._volume_shape)
        return counts, background, factors, torch.as_tensor(guide)

    def _like_the_counts(self, name: str, path: Any) -> MeasuredScan:
        known: dict[str, Any] = {"horizontal_axis": bool(self.scan.options.horizontal_axis)}
        other = CountedScan(path, **asdict(replace(self.scan.options, **known)))
        if (other.height, other.bins) != (self.scan.height, self.scan.bins):
            raise InputError(f"The {name} in {other.path} must have the shape of the counts.")
        return other


def _guided_name(name: str, options: ModelOptions) -> str:
    return "pet_tv" if options.guide and name == "pet" else name


class MaterialModel(ScanModel):
    """The rows are the energy windows of one slice, which becomes one map for each material."""

    takes = ("spectra", "materials", "tv_bounds", "fit")
    reader = CountedScan
    units = "shares of each material's density"

    def __post_init__(self) -> None:
        scan, options = self.scan, self.options
        if options.spectra is None or options.materials is None or scan.pixel_size is None:
            raise InputError("Spectral CT needs spectra=<table>, materials= and bin_width=<mm>.")
        self.model = spectral_model(options.materials, options.spectra)
        if self.model.windows != len(scan):
            raise InputError(
                f"The spectra have {self.model.windows} windows, but {scan.path} has {len(scan)}. "
                "Give counts (windows, views, bins)."
            )
        bounds = options.tv_bounds
        self.settings = {
            "fit": options.fit or "poisson",
            "tv_bounds": None if bounds is None else np.ravel(bounds).tolist(),
            "inputs": digest(self.model.spectra, self.model.attenuation),
        }

    def __len__(self) -> int:
        return 1

    @property
    def shape(self) -> tuple[int, ...]:
        return self.model.materials, *self.transform.input_shape

    def posed(self, start: int, stop: int, device: Device) -> Posed:
        counts, chosen = self.scan.sinograms(), (self.settings["tv_bounds"], self.settings["fit"])
        problem = self.recipe.pose(self.transform, counts.to(device), self.model, *chosen)
        return Posed([problem], partial(self._fit, counts))

    def _fit(self, counts: Tensor, images: Tensor) -> Fit:
        """On line integrals, since in counts the bright air would hide the object."""
        expected = self.model(self.transform(images)).cpu().clamp(min=0.5)
        integrals = (self.model.open_beam[:, None, None] / expected).log()
        measured = integrals + 1 - counts / expected
        return Yardstick().fit(self.scan.rows, measured, integrals, expected)

"""Tube spectra and attenuation curves, from SpekPy and xraydb or from users' own tables."""

import os
import re
from collections.abc import Sequence
from functools import lru_cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import torch

from deviopt.errors import InputError, require_positive
from deviopt.io.arrays import Floats
from deviopt.io.tables import read_table
from deviopt.storage.files import PathLike
from deviopt.tomography.spectral.likelihoods import SpectralModel

# Density in g/cm³ and shares by mass, after ICRU Report 44.
TISSUES = {
    "bone": (1.92, "H 3.4 C 15.5 N 4.2 O 43.5 Na 0.1 Mg 0.2 P 10.3 S 0.3 Ca 22.5"),
    "brain": (1.04, "H 10.7 C 14.5 N 2.2 O 71.2 Na 0.2 P 0.4 S 0.2 Cl 0.3 K 0.3"),
    "soft_tissue": (1.06, "H 10.2 C 14.3 N 3.4 O 70.8 Na 0.2 P 0.3 S 0.3 Cl 0.2 K 0.3"),
}
_HIGHEST_ENERGIES = (5, 1000)  # keV: where a spectrum may end
_FAINT = 1e-7  # of a spectrum's peak; such energies cost time and change nothing


def spectral_model(
    materials: PathLike | Sequence[str] = ("bone", "brain"),
    spectra: PathLike | None = None,
    *,
    voltage: float = 120.0,
    filtration: float = 4.0,
    thresholds: Sequence[float] = (20.0, 65.0),
    photons: float | None = None,
) -> SpectralModel:
    """A model for lengths in mm. Names and a tube need the extra `spectral`.

    Args:
        materials: Names (`TISSUES`, xraydb's materials or elements), or a table: keV, then a
            column in 1/mm for each.
        spectra: A table: keV, then for each window the open beam's counts in that energy bin.
            By default a tungsten tube at `voltage` kV, behind `filtration` mm of aluminium.
        thresholds: In keV, where each of the tube's windows begins.
        photons: Scale the open beam to this many counts per ray, over all windows.
    """
    if spectra is None:
        energies, counts = _tube(voltage, filtration, tuple(thresholds))
    else:
        energies, counts = read_table(Path(spectra).expanduser())
    if not _HIGHEST_ENERGIES[0] <= energies[-1] <= _HIGHEST_ENERGIES[1]:
        unit = "MeV" if energies[-1] < _HIGHEST_ENERGIES[0] else "eV"
        raise InputError(
            f"The spectrum's energies end at {energies[-1]:g}, which looks like {unit}. Give keV."
        )
    used = counts.sum(0) > _FAINT * counts.sum(0).max()
    energies, counts = energies[used], counts[:, used]
    if isinstance(materials, str | os.PathLike):
        attenuation = _interpolated(Path(materials).expanduser(), energies)
    else:
        attenuation = np.array([_attenuation(name, energies) for name in materials])
    if photons is not None:
        counts = counts * require_positive("photons", photons) / counts.sum()
    return SpectralModel(torch.tensor(counts), torch.tensor(attenuation))


def _interpolated(path: Path, energies: Floats) -> Floats:
    """On log-log axes, where attenuation is nearly straight between its edges."""
    known, curves = read_table(path)
    if known[0] > energies[0] or known[-1] < energies[-1]:
        raise InputError(
            f"{path} runs from {known[0]:g} to {known[-1]:g}, but the spectrum from "
            f"{energies[0]:g} to {energies[-1]:g} keV. Give its energies in keV, over that range."
        )
    known, curves = np.log(known.clip(1e-30)), np.log(curves.clip(1e-30))
    return np.exp([np.interp(np.log(energies), known, curve) for curve in curves])


@lru_cache(maxsize=4)
def _tube(
    voltage: float, filtration: float, thresholds: tuple[float, ...]
) -> tuple[Floats, Floats]:
    if not 10 <= voltage <= 500 or not all(1 <= energy < voltage for energy in thresholds):
        raise InputError(
            f"voltage={voltage} must be 10 to 500 kV, and thresholds={list(thresholds)} in keV "
            "between 1 and that."
        )
    tube = _library("spekpy").Spek(kvp=voltage, th=12, dk=voltage / 48)
    tube.filter("Al", require_positive("filtration", filtration, or_zero=True))
    energies, fluence = tube.get_spectrum()
    window = np.digitize(energies, sorted(thresholds)) - 1
    return energies, fluence * (window == np.arange(len(thresholds))[:, None])


def _attenuation(name: str, energies: Floats) -> Floats:
    xraydb, electronvolts = _library("xraydb"), 1000 * energies
    try:
        if name in TISSUES:
            density, parts = TISSUES[name][0], re.findall(r"(\w+) ([\d.]+)", TISSUES[name][1])
            shares = (float(share) * xraydb.mu_elam(part, electronvolts) for part, share in parts)
            per_cm = density * sum(shares) / 100
        elif xraydb.find_material(name):
            per_cm = xraydb.material_mu(name, electronvolts)
        else:
            per_cm = xraydb.atomic_density(name) * xraydb.mu_elam(name, electronvolts)
    except ValueError as error:
        raise InputError(
            f"There is no material {name!r}. Give one of {', '.join(TISSUES)}, an element, "
            "a material of xraydb such as water, or a table."
        ) from error
    return np.asarray(per_cm) / 10


def _library(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise InputError(
            f"This needs {name}. Install deviopt's extra [spectral], or give your own tables."
        ) from error

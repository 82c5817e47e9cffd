"""The three families that come with deviopt. Without `splits` they scan phantoms."""

from functools import partial
from typing import Any

from deviopt.families.ct import Scanner
from deviopt.families.pet import PetScanner
from deviopt.families.scans import ScanFamily, Simulation
from deviopt.families.simulator import ProblemMaker
from deviopt.families.spectral import SpectralScanner
from deviopt.families.splits import Splits, phantom_splits
from deviopt.problems import TotalVariation, huber_tv_problem, pet_problem, spectral_problem

_PET_WITH_TV = partial(pet_problem, prior=TotalVariation(0.003))


class CTFamily(ScanFamily):
    """`problem(A, y)` for noisy CT scans. `scan` holds the settings of a `Scanner`.

    >>> CTFamily(size=16)(seed=0).shape
    (16, 16)
    """

    def __init__(
        self, problem: ProblemMaker = huber_tv_problem, splits: Splits | None = None, **scan: Any
    ) -> None:
        scanner = Scanner(**scan)
        super().__init__(Simulation(scanner, problem), splits or phantom_splits(size=scanner.size))


class PETFamily(ScanFamily):
    """`problem(A, counts, background)`, by default with TV. `scan` sets up a `PetScanner`."""

    def __init__(
        self, problem: ProblemMaker = _PET_WITH_TV, splits: Splits | None = None, **scan: Any
    ) -> None:
        scanner = PetScanner(**scan)
        splits = splits or phantom_splits(size=scanner.size, kind="emission")
        super().__init__(Simulation(scanner, problem), splits)


class SpectralFamily(ScanFamily):
    """`problem(A, counts, model, tv_bounds)` for heads. `scan` sets up a `SpectralScanner`."""

    def __init__(
        self, problem: ProblemMaker = spectral_problem, splits: Splits | None = None, **scan: Any
    ) -> None:
        scanner = SpectralScanner(**scan)
        splits = splits or phantom_splits(size=scanner.size, kind="head")
        super().__init__(Simulation(scanner, problem), splits)

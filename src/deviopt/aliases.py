"""Module paths of earlier releases, which users' programs and saved configs still name."""

import sys
from collections.abc import Callable, Sequence
from functools import wraps
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])

# Each former module, and the modules that now hold its names. A former package holds none.
MOVED: dict[str, tuple[str, ...]] = {
    "data": (),
    "data.angles": ("io.scans.angles",),
    "data.arrays": ("io.arrays",),
    "data.corrections": ("preprocessing.corrections",),
    "data.dicom": ("io.images.dicom",),
    "data.emission": ("families.pet",),
    "data.estimates": ("preprocessing.estimates",),
    "data.images": ("io.images.reader",),
    "data.measured": ("preprocessing.measured",),
    "data.phantoms": ("families.phantoms",),
    "data.pictures": ("io.images.pictures",),
    "data.scan_formats": ("io.scans.formats",),
    "data.scan_options": ("io.scans.options",),
    "data.simulation": ("families.simulator", "families.ct"),
    "data.slices": ("io.images.slices",),
    "data.spectral": ("families.spectral",),
    "data.splits": ("families.splits",),
    "data.volumes": ("io.images.volumes",),
    "data.writers": ("io.images.writers",),
    "data.xray_tables": ("families.xray_tables",),
    "networks.fused_norm": ("networks.convnet",),
    "operators.emission": ("operators.blur", "operators.warping", "operators.weighted"),
    "operators.subsets": ("operators.views", "operators.base"),
    "solvers.classical": (),
    "solvers.classical.accelerated": ("solvers.gradient.accelerated",),
    "solvers.classical.em": ("solvers.stochastic.em",),
    "solvers.classical.gradient": ("solvers.gradient.descent",),
    "solvers.classical.lbfgs": ("solvers.gradient.lbfgs",),
    "solvers.classical.memory_gradient": ("solvers.gradient.memory_gradient",),
    "solvers.classical.mocca": ("solvers.primal_dual.mocca",),
    "solvers.classical.pdhg": ("solvers.primal_dual.pdhg",),
    "solvers.classical.pogm": ("solvers.gradient.pogm",),
    "solvers.classical.spdhg": ("solvers.stochastic.spdhg",),
    "solvers.classical.svrg": ("solvers.stochastic.svrg",),
    "solvers.dual_state": ("solvers.primal_dual.state",),
    "solvers.spectra": ("solvers.gradient.hessian_models",),
    "solvers.splitting": ("solvers.primal_dual.splitting",),
    "solvers.steps": ("solvers.primal_dual.steps",),
    "solvers.storage": ("solvers.learned.storage",),
    "solvers.subspace": ("solvers.gradient.subspace",),
    "training.scans": ("families.scans", "training.batches"),
}
RENAMED = {"ScanDataModule": "BatchFeed"}
_HOMES = {f"deviopt.{old}": [f"deviopt.{new}" for new in homes] for old, homes in MOVED.items()}


def install() -> None:
    """Let `import` find the former paths."""
    sys.meta_path.insert(0, _FormerPaths())


def current_path(path: str) -> str:
    """Where a dotted name lives now, if its module has moved.

    >>> current_path("deviopt.data.splits.folder_splits")
    'deviopt.families.splits.folder_splits'
    """
    module, _, name = path.rpartition(".")
    homes = (home for home in _HOMES.get(module, ()) if hasattr(import_module(home), name))
    return f"{next(homes, module)}.{name}" if module else path


def former_arguments(**renamed: str) -> Callable[[F], F]:
    """Let a function take its keywords by their former names too, given as former="present"."""

    def decorate(function: F) -> F:
        @wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            return function(*arguments, **{renamed.get(k, k): v for k, v in keywords.items()})

        return cast(F, call)

    return decorate


class _FormerPaths(MetaPathFinder, Loader):
    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if fullname not in _HOMES:
            return None
        return ModuleSpec(fullname, self, is_package=not _HOMES[fullname])

    def exec_module(self, module: ModuleType) -> None:
        homes = [import_module(home) for home in _HOMES[module.__name__]]
        if len(homes) == 1:  # the very same module, so that patching one patches the other
            sys.modules[module.__name__] = homes[0]
            return
        for home in homes:
            vars(module).update({k: v for k, v in vars(home).items() if not k.startswith("__")})
            vars(module).update({k: vars(home)[v] for k, v in RENAMED.items() if v in vars(home)})

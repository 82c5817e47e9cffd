"""Paths of earlier releases, which users' programs and saved configs still name."""

import sys
from collections.abc import Callable, Sequence
from functools import partial, wraps
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])

# A former folder's modules are in the present one under the same names, unless they have MOVED.
FOLDERS = {
    "data": "tomography.simulation",
    "families": "tomography.simulation",
    "io.scans": "tomography.measured.readers",
    "operators.ray": "tomography.projectors.planar",
    "operators.ray3d": "tomography.projectors.volume",
    "preprocessing": "tomography.measured.corrections",
    "reconstruction": "tomography.measured",
    "solvers.classical": "solvers.gradient",
}
MOVED = {
    "data.angles": "tomography.measured.readers.angles",
    "data.arrays": "io.arrays",
    "data.corrections": "tomography.measured.corrections.sinograms",
    "data.dicom": "io.images.dicom",
    "data.emission": "tomography.pet.scanner",
    "data.estimates": "tomography.measured.corrections.estimates",
    "data.images": "io.images.reader",
    "data.measured": "tomography.measured.scan",
    "data.pictures": "io.images.pictures",
    "data.scan_formats": "tomography.measured.readers.formats",
    "data.scan_options": "tomography.measured.readers.options",
    "data.simulation": "tomography.simulation.simulator",
    "data.slices": "io.images.slices",
    "data.spectral": "tomography.spectral.scanner",
    "data.volumes": "io.images.volumes",
    "evaluation.metrics": "io.images.quality",
    "data.writers": "io.images.writers",
    "data.xray_tables": "tomography.spectral.xray_tables",
    "evaluation.petric": "tomography.pet.measures",
    "evaluation.set_up": "evaluation.race",
    "families.base": "problems.family",
    "families.cone": "tomography.ct.family",
    "families.ct": "tomography.ct.paper_scanner",
    "families.pet": "tomography.pet.scanner",
    "families.spectral": "tomography.spectral.scanner",
    "families.tomography": "tomography.ct.paper_scanner",
    "families.weighted": "tomography.ct.scanner",
    "families.xray_tables": "tomography.spectral.xray_tables",
    "functions.spectral": "tomography.spectral.likelihoods",
    "networks.fused_norm": "networks.convnet",
    "operators.emission": "operators.blur",
    "operators.ray.backends": "tomography.projectors.backends",
    "operators.ray.external": "tomography.projectors.external",
    "operators.ray.fbp": "tomography.projectors.fbp",
    "operators.ray.ops": "tomography.projectors.ops",
    "operators.ray.ramp": "tomography.projectors.ramp",
    "operators.ray.redundancy": "tomography.projectors.redundancy",
    "operators.ray.shared": "tomography.projectors.shared",
    "operators.ray.transform": "tomography.projectors.transform",
    "operators.subsets": "operators.views",
    "preprocessing.corrections": "tomography.measured.corrections.sinograms",
    "preprocessing.measured": "tomography.measured.scan",
    "problems.ct": "tomography.ct.problems",
    "problems.pet": "tomography.pet.problem",
    "problems.spectral": "tomography.spectral.problem",
    "problems.weighted": "tomography.ct.weighted",
    "solvers.classical.em": "solvers.stochastic.em",
    "solvers.classical.gradient": "solvers.gradient.descent",
    "solvers.classical.mocca": "solvers.primal_dual.mocca",
    "solvers.classical.pdhg": "solvers.primal_dual.pdhg",
    "solvers.classical.spdhg": "solvers.stochastic.spdhg",
    "solvers.classical.svrg": "solvers.stochastic.svrg",
    "solvers.dual_state": "solvers.primal_dual.state",
    "solvers.learned.acceleration": "solvers.learned.guarded.acceleration",
    "solvers.learned.adaptive_primal_dual": "solvers.learned.primal_dual.adaptive",
    "solvers.learned.deviation": "solvers.learned.deviations.base",
    "solvers.learned.deviation_forward_backward": "solvers.learned.deviations.forward_backward",
    "solvers.learned.deviation_gradient": "solvers.learned.deviations.gradient",
    "solvers.learned.deviation_primal_dual": "solvers.learned.deviations.primal_dual",
    "solvers.learned.guard": "solvers.learned.guarded.guard",
    "solvers.learned.guarded_quasi_newton": "solvers.learned.guarded.quasi_newton",
    "solvers.learned.guarded_smooth": "solvers.learned.guarded.smooth",
    "solvers.learned.guarded_wavelet": "solvers.learned.guarded.wavelet",
    "solvers.learned.momentum": "solvers.learned.guarded.momentum",
    "solvers.learned.preconditioner": "solvers.learned.guarded.preconditioner",
    "solvers.learned.preconditioner_design": "solvers.learned.guarded.preconditioner_design",
    "solvers.learned.published": "solvers.learned.deviations.published",
    "solvers.learned.step_metric": "solvers.learned.primal_dual.step_metric",
    "solvers.learned.unrolled": "solvers.learned.guarded.unrolled",
    "solvers.spectra": "solvers.gradient.hessian_models",
    "solvers.splitting": "solvers.primal_dual.splitting",
    "solvers.steps": "solvers.primal_dual.steps",
    "solvers.storage": "solvers.learned.storage",
    "solvers.subspace": "solvers.gradient.subspace",
    "torch_radon": "tomography.projectors.torch_radon",
    "training.scans": "tomography.simulation.scans",
}
# Names that have left a present module, by where they went.
NAMES = {
    "cli.evaluate": {"problems.family": "evenly_chosen"},
    "functions": {
        "tomography.spectral.likelihoods": "SpectralLogSquares SpectralModel SpectralPoisson"
    },
    "operators": {
        "tomography.projectors": "fbp FanBeam Geometry ParallelBeam RayTransform ConeBeam "
        "laminography ConeVectors ParallelVectors Rays VolumeGeometry "
        "CylindricalPET"
    },
    "operators.blur": {"operators": "Weighted warp"},
    "operators.views": {"operators.base": "Subset"},
    "problems": {
        "tomography.ct.problems": "constrained_tv_problem huber_tv_problem log_tv_problem "
        "tikhonov_problem tv_problem wavelet_problem",
        "tomography.pet.problem": "pet_problem",
        "tomography.spectral.problem": "spectral_problem",
        "tomography.ct.weighted": "pwls_problem",
    },
    "solvers.starts": {"solvers.stochastic.em": "smoothed"},
    "tomography.ct.family": {"tomography.ct.scanner": "ConeScanner"},
    "tomography.ct.paper_scanner": {
        "tomography.pet.scanner": "PETFamily",
        "tomography.spectral.scanner": "SpectralFamily",
    },
    "tomography.ct.scanner": {
        "tomography.ct.family": "WeightedCTFamily",
        "tomography.ct.random_scans": "laboratory_traits",
    },
    "tomography.measured.footprint": {"solvers.footprint": "gigabytes_allowed"},
    "tomography.pet.measures": {"evaluation.pass_mark": "HOLD first_pass"},
    "tomography.pet.problem": {"solvers.stochastic.em": "smoothed"},
    "tomography.pet.scanner": {"tomography.pet.patients": "emission_slices"},
    "tomography.projectors.backends": {"operators.base": "forget_tables"},
    "tomography.projectors.planar.normal": {"operators.normal_model": "SECTORS"},
    "tomography.simulation.scans": {"training.batches": "ScanDataModule"},
    "tomography.simulation.simulator": {"tomography.ct.paper_scanner": "Scanner"},
    "tomography.simulation.splits": {"tomography.pet.patients": "pet_splits"},
    "training.module": {"training.base": "log"},
}
RENAMED = {"ScanDataModule": "BatchFeed", "forget_tables": "forget_remembered"}


def install() -> None:
    """Let `import` find the former paths."""
    sys.meta_path.insert(0, _FormerPaths())


def current_path(path: str) -> str:
    """Where one of our dotted names is defined now.

    >>> current_path("deviopt.data.splits.folder_splits")
    'deviopt.tomography.simulation.splits.folder_splits'
    """
    module, _, name = path.rpartition(".")
    found = getattr(import_module(module), name, None) if module.startswith("deviopt.") else None
    return f"{getattr(found, '__module__', module)}.{name}" if module else path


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
        package, _, name = fullname.partition(".")
        if package != "deviopt":
            return None
        folder, _, last = name.rpartition(".")
        if name in FOLDERS:
            return ModuleSpec(fullname, self, is_package=True)
        if name in MOVED or folder in FOLDERS:
            return ModuleSpec(
                fullname, self, loader_state=MOVED.get(name) or f"{FOLDERS[folder]}.{last}"
            )
        if name in NAMES and (spec := PathFinder.find_spec(fullname, path)):
            spec.loader = _WithFormerNames(fullname, str(spec.origin))
            return spec
        return None

    def exec_module(self, module: ModuleType) -> None:
        # The very same module, so that patching one patches the other.
        if module.__spec__ and (present := module.__spec__.loader_state):
            sys.modules[module.__name__] = import_module(f"deviopt.{present}")


class _WithFormerNames(SourceFileLoader):
    """They are imported when asked for, so no general folder loads `tomography` for them."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        gone = NAMES[module.__name__.removeprefix("deviopt.")]
        homes = {name: home for home, names in gone.items() for name in names.split()}
        vars(module)["__getattr__"] = partial(_former_name, module, homes)
        vars(module).get("__all__", []).extend(homes)


def _former_name(module: ModuleType, homes: dict[str, str], name: str) -> Any:
    if name not in homes:
        raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"deviopt.{homes[name]}"), RENAMED.get(name, name))

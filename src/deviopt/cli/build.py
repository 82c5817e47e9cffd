"""Turn configs into objects."""

import sys
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import fields, is_dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import hydra
import torch
from hydra.core.hydra_config import HydraConfig
from hydra.errors import MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from deviopt.cli import config_folder
from deviopt.errors import InputError
from deviopt.evaluation.candidates import changed
from deviopt.problems.family import Family, as_family
from deviopt.runtime.devices import is_available, usual_device
from deviopt.solvers import LearnedSolver, Solver, load_solver, shipped_solvers
from deviopt.solvers.choice import preset_named, solver_names, solver_of
from deviopt.solvers.learned.imports import import_named
from deviopt.tomography.measured.model import ModelOptions
from deviopt.tomography.measured.readers.options import ScanOptions
from deviopt.tomography.simulation.scans import ImageFamily, ScanFamily, Simulation

_named_modules: list[ModuleType] = []


def instantiate(config: DictConfig, **arguments: Any) -> Any:
    """Hydra's `instantiate`, with plain containers, which checkpoints can hold."""
    return hydra.utils.instantiate(config, _convert_="all", **arguments)


def as_function(entry: Any) -> Any:
    """What its `_target_` names, with its arguments filled in. A name stays as it is."""
    return instantiate(entry, _partial_=True) if isinstance(entry, DictConfig) else entry


def loss(config: DictConfig) -> Any:
    """An object of a class, or a plain function."""
    is_class = isinstance(getattr(function := as_function(config), "func", None), type)
    return instantiate(config) if is_class else function


def plain(config: Any) -> Any:
    return OmegaConf.to_container(config, resolve=True) if OmegaConf.is_config(config) else config


def import_user_modules(names: Iterable[str]) -> None:
    """Import users' own classes, for this job's stored solvers too. The current folder counts."""
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)
    _named_modules[:] = map(import_named, [names] if isinstance(names, str) else names)


def modules_named_in(config: DictConfig) -> list[str]:
    """Those under `imports`, and the one that holds the family."""
    names = [config.imports] if isinstance(config.imports, str) else list(config.imports)
    target = family_target(config)
    is_users = target is not None and not target.startswith("deviopt.")
    return [*names, str(target).rpartition(".")[0]] if is_users else names


def family_target(config: DictConfig) -> str | None:
    """The "module.function" that `family` names, if it is set."""
    if (entry := plain(config.get("family"))) is None:
        return None
    target = entry.get("_target_") if isinstance(entry, dict) else entry
    if not isinstance(target, str) or "." not in target.strip(".") or target.endswith(".py"):
        raise InputError(f"family must name a function as my_module.my_function, not {entry!r}.")
    return target


def family(config: DictConfig) -> Family:
    """The user's family, or else the scans that `scan`, `problem` and `data` describe."""
    if (target := family_target(config)) is None:
        pose = as_function(config.problem)
        simulation = Simulation(instantiate(config.scan), pose, **plain(config.vary))
        batches = config.batches.batch_size, config.batches.smallest_crop
        return ScanFamily(simulation, instantiate(config.data), *batches, plain(config.window))
    made = found = _named(target)
    if isinstance(config.family, DictConfig):
        made = instantiate(config.family, _partial_=True)
    if _takes_splits(config, target):
        return as_family(made(splits=instantiate(config.data)))
    return as_family(made() if isinstance(found, type) else made)


def reads_data(config: DictConfig) -> bool:
    """Whether the family takes its images from `data`, or was given them as `splits: ${data}`."""
    if (target := family_target(config)) is None:
        return True
    return _takes_splits(config, target) or "splits: ${data}" in OmegaConf.to_yaml(config)


def _takes_splits(config: DictConfig, target: str) -> bool:
    has_own = isinstance(config.family, DictConfig) and "splits" in config.family
    kind = _named(target)
    return isinstance(kind, type) and issubclass(kind, ImageFamily) and not has_own


def _named(target: str) -> Any:
    module, _, name = target.rpartition(".")
    if (found := getattr(import_named(module), name, None)) is None:
        raise InputError(f"{module} defines no {name!r}. Check the name after family=.")
    return found


def solver(config: DictConfig, **settings: Any) -> Solver[Any]:
    """A configured solver. A learned one keeps its parts' configs, to be saved with it."""
    made: Solver[Any] = instantiate(config, **settings)
    if isinstance(made, LearnedSolver):
        entries = plain(config).items()
        parts = ((k, v) for k, v in entries if isinstance(v, dict | list))
        made.part_configs = {k: v for k, v in parts if k not in made.settings}
    return made


def named_solver(entry: Any) -> tuple[str, Solver[Any]]:
    """A label and a solver, from the name of a config or a preset, a shipped name, or a file.

    A dict {use: ..., label: ..., <setting>: ...} also changes the label and settings.
    """
    settings = plain(entry) if isinstance(entry, DictConfig) else {"use": entry}
    if "use" not in settings:
        raise InputError(f"The solver entry {settings} needs use: a name or a file.")
    source, label = str(settings.pop("use")), settings.pop("label", None)
    changes = "".join(f", {key}={value}" for key, value in settings.items())
    label = label or source + changes
    if source in shipped_solvers() or source.endswith((".pt", ".npz")) or Path(source).is_file():
        return label, load_solver(source, imports=_named_modules, **settings)
    try:
        config = hydra.compose(f"solver/{source}").solver
    except MissingConfigException as error:
        if preset := preset_named(source):
            return label, _changed(solver_of(*preset), instantiate(DictConfig(settings)))
        if (ours := config_folder() / f"solver/{source}.yaml").is_file():  # under --config-path
            return label, solver(DictConfig(OmegaConf.load(ours)), **settings)
        names = {*solver_names(), *(path.stem for path in _config_files("solver"))}
        raise InputError(
            f"There is no solver {source!r}. Give a file, or one of {', '.join(sorted(names))}."
        ) from error
    return label, solver(config, **settings)


def _changed(preset: Any, settings: dict[str, Any]) -> Any:
    """A dict changes the settings of a part, such as SVRG's preconditioner."""
    try:
        for key, value in settings.items():
            if isinstance(value, dict) and is_dataclass(part := getattr(preset, key, None)):
                settings[key] = _changed(part, value)
        return changed(preset, settings)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{type(preset).__name__} does not take these settings: {error}"
        ) from error


def named_solvers(entries: Iterable[Any]) -> dict[str, Solver[Any]]:
    return dict(map(named_solver, [entries] if isinstance(entries, str) else entries))


def measured_options(config: DictConfig) -> dict[str, Any]:
    """The settings for reading a measured scan and for posing its problem."""
    options = (*fields(ScanOptions), *fields(ModelOptions))
    return {option.name: plain(config[option.name]) for option in options if option.name in config}


def device(name: str) -> torch.device:
    """The device of that name; "auto" is a GPU if there is one."""
    with suppress(RuntimeError):  # an unknown name
        if is_available(chosen := usual_device() if name == "auto" else torch.device(name)):
            return chosen
    raise InputError(f"The device {name!r} is not available. Set device=cpu.")


def is_sweep() -> bool:
    return HydraConfig.get().mode == RunMode.MULTIRUN


def output_folder(config: DictConfig) -> Path:
    """`output`, or in a sweep this job's numbered folder in it."""
    return Path(HydraConfig.get().runtime.output_dir if is_sweep() else config.output)


def overrides_of(*prefixes: str) -> list[str]:
    """The command line's overrides of some keys, to tell a sweep's jobs apart."""
    return [
        item for item in HydraConfig.get().overrides.task if item.lstrip("+").startswith(prefixes)
    ]


def _config_files(group: str) -> list[Path]:
    sources = HydraConfig.get().runtime.config_sources
    return [path for source in sources for path in Path(source.path).glob(f"{group}/*.yaml")]

"""Turn configs into objects."""

import sys
from collections.abc import Iterable
from dataclasses import fields
from importlib import import_module
from pathlib import Path
from typing import Any

import hydra
import torch
from hydra.core.hydra_config import HydraConfig
from hydra.errors import MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from deviopt.errors import InputError
from deviopt.families.simulator import ProblemMaker
from deviopt.io.scans.options import ScanOptions
from deviopt.problems import Problem
from deviopt.reconstruction.model import ModelOptions
from deviopt.solvers import GradientDescent, Nesterov, Solver, load_solver, shipped_solvers


def instantiate(config: DictConfig, **arguments: Any) -> Any:
    """Hydra's `instantiate`, with plain containers, which checkpoints can hold."""
    return hydra.utils.instantiate(config, _convert_="all", **arguments)


def plain(config: Any) -> Any:
    """A config as dicts and lists."""
    return OmegaConf.to_container(config, resolve=True) if OmegaConf.is_config(config) else config


def import_user_modules(names: Iterable[str]) -> None:
    """Import users' own classes. Modules in the current folder are found too."""
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)
    for name in names:
        try:
            import_module(name)
        except ModuleNotFoundError as error:
            raise InputError(f"imports lists {name!r}: {error}. Check PYTHONPATH.") from error


def named_solver(entry: Any) -> tuple[str, Solver[Any]]:
    """A label and a solver, from a config's name, a shipped name, or a file.

    A dict {use: ..., label: ..., <setting>: ...} also changes the label and settings.
    """
    settings = plain(entry) if isinstance(entry, DictConfig) else {"use": entry}
    if "use" not in settings:
        raise InputError(f"The solver entry {settings} needs use: a name or a file.")
    source, label = str(settings.pop("use")), settings.pop("label", None)
    changes = "".join(f", {key}={value}" for key, value in settings.items())
    label = label or source + changes
    if source in shipped_solvers() or source.endswith((".pt", ".npz")) or Path(source).is_file():
        return label, load_solver(source, **settings)
    try:
        config = hydra.compose(f"solver/{source}").solver
    except MissingConfigException as error:
        names = sorted(path.stem for path in _config_files("solver"))
        raise InputError(
            f"There is no solver {source!r}. Give a file, or one of "
            f"{', '.join([*names, *shipped_solvers()])}."
        ) from error
    return label, instantiate(config, **settings)


def named_solvers(entries: Iterable[Any]) -> dict[str, Solver[Any]]:
    """`named_solver` for a list."""
    if isinstance(entries, str):
        entries = [entries]
    return dict(map(named_solver, entries))


def fitting(solvers: dict[str, Solver[Any]], problem: Problem) -> dict[str, Solver[Any]]:
    """Those that fit. On a smooth problem ISTA and FISTA go too, as repeats of GD and Nesterov."""
    fit = {name: solver for name, solver in solvers.items() if not solver.needs(problem)}
    kinds = {type(solver) for solver in fit.values()}
    repeats = {kind.__base__ for kind in kinds & {GradientDescent, Nesterov}}
    return {name: solver for name, solver in fit.items() if type(solver) not in repeats}


def problem_maker(config: DictConfig) -> ProblemMaker:
    """The function from a scan to its problem."""
    maker: ProblemMaker = instantiate(config.problem, _partial_=True)
    return maker


def measured_options(config: DictConfig) -> dict[str, Any]:
    """The settings for reading a measured scan and for posing its problem."""
    options = (*fields(ScanOptions), *fields(ModelOptions))
    return {option.name: plain(config[option.name]) for option in options}


def device(name: str) -> torch.device:
    """The device of that name; "auto" is a GPU if there is one."""
    try:
        chosen = torch.device(
            ("cuda" if torch.cuda.is_available() else "cpu") if name == "auto" else name
        )
        torch.empty(0, device=chosen)
    except (RuntimeError, AssertionError) as error:
        raise InputError(f"The device {name!r} is not available. Set device=cpu.") from error
    return chosen


def is_sweep() -> bool:
    """Whether this job is one of a multirun."""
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

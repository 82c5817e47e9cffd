"""`deviopt reconstruct`."""

import os
from functools import partial
from numbers import Real
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf

from deviopt.cli import build
from deviopt.cli.overrides import CHOSEN
from deviopt.cli.unused import overridden, unused
from deviopt.errors import InputError
from deviopt.solvers import shipped_solvers
from deviopt.tomography.measured.output import companions
from deviopt.tomography.measured.pipeline import reconstruct

_PASSED_ON = "iterations", "tolerance", "batch_size", "overwrite", "shard", "shards", "memory"
_OF_METHODS = {"problem", "iterations", "accuracy", "tolerance", "filter", "batch_size"}
_OF_METHODS |= {"weight", "strength", "nonnegative", "prior_file"}
_CHECK = {
    "verdict": "{verdict}",
    "masked or filled in": "{masked_or_filled:.2%} of the readings ({starved:.2%} are starved)",
    "residual": "{residual_over_noise:.2g} times the noise in row {worst_row}, the worst checked",
    "misfit": "{misfit:.1%} in all, {view_misfit:.1%} in view {worst_view}, and {bin_misfit:.1%} "
    "in bin {worst_bin}",
}


def run(config: DictConfig) -> None:
    """Reconstruct `input` into `output`, and say what was inferred."""
    if config.input is None or OmegaConf.is_missing(config, "output"):
        raise InputError("Name both files: deviopt reconstruct input=scan.h5 output=image.tif.")
    chosen = {"solver": config.solver, "problem": config.problem, **config.get(CHOSEN, {})}
    solver, changes = chosen["solver"], build.plain(chosen.get("settings", {}))
    if changes:
        if not isinstance(solver, str) or solver == "fbp":
            raise InputError("To change a solver's settings, name it too: solver=<name>.")
        solver = OmegaConf.create({"use": solver, **changes})
    if solver not in (None, "fbp", *shipped_solvers()):
        _, solver = build.named_solver(solver)
    device, is_first = build.device(config.device), os.environ.get("RANK", "0") == "0"
    # A launcher of separate jobs may set WORLD_SIZE too, but not this.
    distributed = torch.distributed.is_torchelastic_launched()
    result = reconstruct(
        config.input,
        config.output,
        solver=solver,
        problem=chosen["problem"],
        filter_name=config.filter,
        device=device,
        announce=partial(_announce, config, is_first),
        progress=config.progress and is_first,
        distributed=distributed,
        accuracy=config.get("accuracy"),
        **{key: config[key] for key in _PASSED_ON},
        **build.measured_options(config),
    )
    if result.path is None and not distributed:
        print(f"Shard {config.shard} is done. The last shard to finish writes the output.")
    if result.path is not None:
        _report(result.settings["check"])
        for label, path in zip(
            ("Image", "Preview", "Settings"), (result.path, *companions(result.path)), strict=True
        ):
            print(f"{label + ':':<10}{path}")


def _refuse_unused(config: DictConfig, settings: dict[str, Any]) -> None:
    """Only the scan and the method show which settings are read."""
    method = settings["method"]
    used = {*method, *["strength"] * ("weight" in method and not isinstance(config.weight, Real))}
    used |= {"prior_file"} if "prior" in method else set()
    used |= set() if "voxel_size_mm" in settings["image"] else {"batch_size"}
    for key in (key.removeprefix(f"{CHOSEN}.") for key in overridden()):
        if key in _OF_METHODS and key not in used:
            run = " on ".join(str(method[name]) for name in ("solver", "problem") if name in method)
            raise unused(key, f"With these settings, {run} would not use {key}.")


def _announce(config: DictConfig, is_first: bool, settings: dict[str, Any]) -> None:
    _refuse_unused(config, settings)
    if not is_first:
        return
    for section in ("scan", "method", "image"):
        print(section.capitalize())
        for key, value in settings[section].items():
            if value is not None and key not in ("settings", "weights", "inputs", "filters"):
                print(f"  {key.replace('_', ' '):<20}{_shown(value)}")
    if "memory" in settings:
        print(f"Memory\n  {'needed':<20}about {settings['memory']:.1f} GB", flush=True)


def _report(check: dict[str, Any]) -> None:
    print("Check")
    for name, line in _CHECK.items() if "misfit" in check else [*_CHECK.items()][:1]:
        print(f"  {name:<20}{line.format(**check)}")
        if name == "verdict" and "iterations" in check:
            error = "unknown" if (size := check["estimated_error"]) is None else f"{size:.3%}"
            print(f"  {'solver':<20}{check['iterations']} iterations, estimated error {error}")
    if "cupping" in check:
        print(f"  {'cupping':<20}the longest rays read {check['cupping']:.0%} too little")


def _shown(value: Any) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(_shown, value))})"
    return f"{value:.6g}" if isinstance(value, float) else str(value)

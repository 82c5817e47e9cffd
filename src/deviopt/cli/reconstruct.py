"""`deviopt reconstruct`."""

from typing import Any

from omegaconf import DictConfig, OmegaConf

from deviopt.cli import build
from deviopt.cli.overrides import CHOSEN
from deviopt.errors import InputError
from deviopt.reconstruction.pipeline import companions, reconstruct
from deviopt.solvers import shipped_solvers

_PASSED_ON = (
    "iterations",
    "tolerance",
    "batch_size",
    "overwrite",
    "shard",
    "shards",
    "progress",
)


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
    result = reconstruct(
        config.input,
        config.output,
        solver=solver,
        problem=chosen["problem"],
        filter_name=config.filter,
        device=build.device(config.device),
        announce=_announce,
        **{key: config[key] for key in _PASSED_ON},
        **build.measured_options(config),
    )
    if result.path is None:
        print(f"Shard {config.shard} is done. The last shard to finish writes the output.")
    else:
        for label, path in zip(
            ("Image", "Preview", "Settings"), (result.path, *companions(result.path)), strict=True
        ):
            print(f"{label + ':':<10}{path}")


def _announce(settings: dict[str, Any]) -> None:
    for section in ("scan", "method", "image"):
        print(section.capitalize())
        for key, value in settings[section].items():
            if value is not None and key not in ("settings", "weights", "inputs"):
                shown = f"{value:.6g}" if isinstance(value, float) else value
                print(f"  {key.replace('_', ' '):<19}{shown}")

"""A setting that a command would not use is an error, since the user expects it to matter."""

import re
from collections.abc import Iterator
from typing import Any

import yaml
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from deviopt.cli import build, config_folder
from deviopt.cli.overrides import CHOSEN
from deviopt.errors import InputError

_SIMULATION = "scan problem vary window batches.batch_size batches.smallest_crop"
_RACE = "solvers rivals title evaluation name shard shards"
_TRAINING = "loss prior name test initial_weights training batches vary epoch_steps workers "
_TRAINING += "validation trainer"
_OF_SOLVERS = "solver loss reference training.recompute validation.iterations validation.baselines"
_SECTIONS = "evaluation", "reference", "training", "batches", "vary", "validation"
_OTHER_KEYS = "command", "demo", CHOSEN, "scan", "data", "problem", "solver", "loss", "prior"


def refuse_unused(config: DictConfig) -> None:
    """An experiment's file serves several commands, so it may hold more than one of them uses."""
    measured = _defaults("measured")
    own = _defaults("reconstruct" if config.command == "reconstruct" else "base")
    known = _defaults("common") | measured | own | dict.fromkeys(_OTHER_KEYS)
    idle = dict(_idle(config, " ".join(measured)))
    given = overridden() + [k for k, v in measured.items() if build.plain(config.get(k, v)) != v]
    # A saved config has lost its references, and with them the purpose of any keys of the user's.
    if (config_folder() / f"{HydraConfig.get().job.config_name}.yaml").exists():
        given += map(str, config.keys() - known.keys())
    for section in (name for name in _SECTIONS if name in own):
        added = [f"{section}.{key}" for key in config[section] if key not in own[section]]
        given += added
        idle |= dict.fromkeys(added, _no_such_setting(config))
    idle |= dict.fromkeys(map(str, config.keys() - known.keys()), _no_such_setting(config))
    referenced = re.findall(r"\$\{([\w.]+)}", OmegaConf.to_yaml(config))
    for key in given:
        is_referenced = any(_is_within(key, one) or _is_within(one, key) for one in referenced)
        reasons = [why for keys, why in idle.items() for k in keys.split() if _is_within(key, k)]
        if reasons and not is_referenced:
            raise unused(key, reasons[0])


def overridden() -> list[str]:
    """The keys that the command line sets."""
    return [item.lstrip("+~").partition("=")[0] for item in HydraConfig.get().overrides.task]


def unused(key: str, reason: str) -> InputError:
    return InputError(f"{reason} Leave out {key}.")


def _idle(config: DictConfig, measured: str) -> Iterator[tuple[str, str]]:
    """Keys that this very run does not read, and why."""
    if config.command == "reconstruct":
        return
    is_own = build.family_target(config) is not None
    if is_own:
        idle = f"{_SIMULATION} input {'' if build.reads_data(config) else 'data'}"
        yield idle, "With family=, your function poses the problems."
    if config.command == "evaluate":
        yield "solver", "evaluate takes a list, such as solvers=[fista,solver.pt]."
        yield _TRAINING, "evaluate trains nothing."
        if is_own or config.input is None:
            yield measured, "Without input=, there is no measured scan."
        else:
            simulated = "scan data window problem."
            yield simulated, "With input=, the scan is as measured: set only weight= or strength=."
    else:
        yield measured, "Training simulates its scans, and reads no measured one."
        if config.get("prior") is not None:
            idle = f"{_OF_SOLVERS} {_RACE}{' test' * config.test}"
            yield idle, "With prior=, no solver is trained or raced."
        if not config.test:
            yield _RACE, "With test=false, there is no race."
        if config.training.get("scheduler") is not None:
            yield "training.cosine_decay", "A scheduler replaces the decay."
    if config.solvers is not None:
        yield "rivals", "With solvers=, only those are raced."
    if config.reference.get("warm_start") is None:
        yield "reference.warm_iterations", "There is no reference.warm_start."


def _no_such_setting(config: DictConfig) -> str:
    return f"deviopt {config.command} has no such setting."


def _is_within(key: str, section: str) -> bool:
    """A section that ends in a dot does not hold its own name."""
    return key == section or key.startswith(f"{section.removesuffix('.')}.")


def _defaults(name: str) -> dict[str, Any]:
    return yaml.safe_load((config_folder() / f"{name}.yaml").read_bytes())

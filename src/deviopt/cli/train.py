"""`deviopt train`."""

from contextlib import nullcontext, suppress
from copy import deepcopy
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf

from deviopt.cli import build
from deviopt.cli.evaluate import evaluate, reference_run
from deviopt.cli.labels import swept
from deviopt.errors import InputError
from deviopt.io.text import read_text
from deviopt.problems.ridge import load_prior
from deviopt.solvers import LearnedSolver
from deviopt.solvers.learned.storage import load_weights
from deviopt.storage.files import refuse_existing, write_text
from deviopt.training.checkpoints import LAST
from deviopt.training.harness import FinishedRunError
from deviopt.training.module import require_learnable
from deviopt.workflow import PRIOR, SOLVER, train, train_prior

_DECISIVE = ("training", "batches", "seed")
_OF_SCANS = ("problem", "scan", "vary")
_OURS = "# Written by deviopt. Another run in this folder replaces it.\n"
_PASSED_ON = "seed", "epoch_steps", "workers", "progress", "overwrite"
_IN_LABELS = "solver", "training.", "loss", "batches.", "vary.", "trainer.", "initial_weights"


def run(config: DictConfig) -> None:
    """Train, or go on from the output folder's checkpoint; then test."""
    torch.manual_seed(config.seed)
    # A sweep that is run again only completes its other jobs.
    with suppress(FinishedRunError) if build.is_sweep() else nullcontext():
        (_train_solver if config.get("prior") is None else _train_prior)(config)


def _train_solver(config: DictConfig) -> None:
    folder, is_own = build.output_folder(config), build.family_target(config) is not None
    solver: Any = build.solver(config.solver)
    require_learnable(solver)
    entrants = {"untrained": deepcopy(solver).eval()} if is_own and not swept("solver") else {}
    solver.remember_untrained()
    _load_initial_weights(solver, config.initial_weights)
    family = build.family(config)
    if config.test:  # what would fail after the training fails now
        family.held_out(config.evaluation.split)
        build.named_solvers(config.solvers or [])

    def finish(trained: Any) -> None:
        print(f"Trained solver: {(folder / SOLVER).resolve()}")
        if not config.test:
            return
        named, changes = (entrants | {config.name: trained}).items(), swept(*_IN_LABELS)
        evaluate(config, folder, {", ".join([name, *changes]): one for name, one in named})

    train(
        solver,
        family,
        **_shared(config, "solver", "loss"),
        loss=build.loss(config.loss),
        reference=reference_run(config),
        test="own" if config.test else False,
        on_end=finish,
        validation_iterations=config.validation.iterations,
        baselines=build.named_solvers(config.validation.baselines),
    )


def _train_prior(config: DictConfig) -> None:
    prior = build.instantiate(config.prior)
    if config.initial_weights is not None:
        prior = load_prior(config.initial_weights)
    train_prior(prior, build.family(config), **_shared(config, "prior"))
    print(f"Trained prior: {(build.output_folder(config) / PRIOR).resolve()}")


def _shared(config: DictConfig, *own_keys: str) -> dict[str, Any]:
    """The arguments for a solver and for a prior alike. A resume needs the same `own_keys` too."""
    folder, is_own = build.output_folder(config), build.family_target(config) is not None
    decisive = (*own_keys, *_DECISIVE, *(("family",) if is_own else _OF_SCANS))
    decisive += ("data",) * build.reads_data(config)
    text, made = OmegaConf.to_yaml(build.plain(config)), ("optimiser", "scheduler")
    return {
        **build.plain(config.training),
        **{key: build.as_function(config.training[key]) for key in made if key in config.training},
        **{key: config[key] for key in _PASSED_ON},
        "trainer": build.instantiate(config.trainer),
        "output": folder,
        "pool": config.batches.pool,
        "device": None if config.device == "auto" else build.device(config.device),
        "validation_problems": config.validation.slices,
        "settings": {key: build.plain(config[key]) for key in decisive},
        "name": ", ".join(swept()) or "training",
        "on_start": lambda: _save_config(folder, text, config.overwrite),
    }


def _save_config(folder: Path, text: str, overwrite: bool) -> None:
    path = folder / "config.yaml"
    if overwrite or not path.exists() or read_text(path).startswith(_OURS):
        write_text(path, _OURS + text)
    elif not (folder / LAST).exists():  # a run that resumes can do without
        refuse_existing(path)


def _load_initial_weights(solver: LearnedSolver[Any], source: str | None) -> None:
    if source is not None:
        try:
            solver.load_state_dict(load_weights(source))
        except RuntimeError as error:
            raise InputError(
                f"initial_weights={source} holds another kind or size of solver."
            ) from error

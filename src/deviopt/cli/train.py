"""`deviopt train`."""

from contextlib import nullcontext, suppress
from copy import deepcopy
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf

from deviopt.cli import build
from deviopt.cli.evaluate import evaluate, reference_run
from deviopt.errors import InputError
from deviopt.files import refuse_existing, write_text
from deviopt.io.text import read_text
from deviopt.solvers import LearnedSolver
from deviopt.solvers.learned.storage import load_weights
from deviopt.training.checkpoints import CHECKPOINT as CHECKPOINT
from deviopt.training.harness import SOLVER, require_learnable
from deviopt.workflow import FinishedRunError, train

_DECISIVE = ("solver", "loss", "training", "batches", "seed")
_OF_SCANS = ("problem", "scan", "vary")
_OURS = "# Written by deviopt. Another run in this folder replaces it.\n"
_PASSED_ON = "seed", "epoch_steps", "workers", "trainer", "progress", "overwrite"


def run(config: DictConfig) -> None:
    """Train, or go on from the output folder's checkpoint; then test."""
    folder, is_own = build.output_folder(config), build.family_target(config) is not None
    torch.manual_seed(config.seed)
    solver: Any = build.solver(config.solver)
    require_learnable(solver)
    entrants = {"untrained": deepcopy(solver).eval()} if is_own else {}
    solver.remember_untrained()
    _load_initial_weights(solver, config.initial_weights)
    family, text = build.family(config), OmegaConf.to_yaml(build.plain(config))
    decisive = (*_DECISIVE, *(("family",) if is_own else _OF_SCANS))
    decisive += ("data",) * build.reads_data(config)
    if config.test:  # what would fail after the training fails now
        family.held_out(config.evaluation.split)
        build.named_solvers(config.solvers or [])

    def finish(trained: Any) -> None:
        print(f"Trained solver: {(folder / SOLVER).resolve()}")
        if not config.test:
            return
        changes = build.overrides_of("solver", "training.", "loss") if build.is_sweep() else []
        named = (entrants | {config.name: trained}).items()
        evaluate(config, folder, {", ".join([name, *changes]): one for name, one in named})

    # A sweep that is run again only completes its other jobs.
    with suppress(FinishedRunError) if build.is_sweep() else nullcontext():
        train(
            solver,
            family,
            **build.plain(config.training),
            **{key: build.plain(config[key]) for key in _PASSED_ON},
            output=folder,
            loss=build.instantiate(config.loss),
            pool=config.batches.pool,
            reference=reference_run(config),
            test="own" if config.test else False,
            on_end=finish,
            device=None if config.device == "auto" else build.device(config.device),
            validation_problems=config.validation.slices,
            validation_iterations=config.validation.iterations,
            baselines=build.named_solvers(config.validation.baselines),
            settings={key: build.plain(config[key]) for key in decisive},
            on_start=lambda: _save_config(folder, text, config.overwrite),
        )


def _save_config(folder: Path, text: str, overwrite: bool) -> None:
    path = folder / "config.yaml"
    if overwrite or not path.exists() or read_text(path).startswith(_OURS):
        write_text(path, _OURS + text)
    elif not (folder / CHECKPOINT).exists():  # earlier releases did not mark theirs
        refuse_existing(path)


def _load_initial_weights(solver: LearnedSolver[Any], source: str | None) -> None:
    if source is not None:
        try:
            solver.load_state_dict(load_weights(source))
        except RuntimeError as error:
            raise InputError(
                f"initial_weights={source} holds another kind or size of solver."
            ) from error

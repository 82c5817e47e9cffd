"""`deviopt train`."""

from copy import deepcopy
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf

from deviopt.cli import build
from deviopt.cli.evaluate import evaluate, reference_run
from deviopt.errors import InputError
from deviopt.evaluation.report import FILES
from deviopt.files import refuse_existing, write_text
from deviopt.solvers import LearnedSolver
from deviopt.solvers.learned.storage import load_weights
from deviopt.training.checkpoints import CHECKPOINT as CHECKPOINT, resumes
from deviopt.training.harness import SOLVER, Harness, require_learnable
from deviopt.training.module import Schedule

_DECISIVE = ("solver", "loss", "training", "batches", "seed")
_OF_SCANS = ("problem", "scan", "vary")


def run(config: DictConfig) -> None:
    """Train, or go on from the output folder's checkpoint; then test."""
    folder, is_own = build.output_folder(config), build.family_target(config) is not None
    schedule = Schedule(**build.plain(config.training), seed=config.seed)
    torch.manual_seed(config.seed)
    solver: Any = build.solver(config.solver)
    require_learnable(solver)
    untrained = {"untrained": deepcopy(solver).eval()} if is_own and config.test else {}
    solver.remember_untrained()
    _load_initial_weights(solver, config.initial_weights)
    decisive = (*_DECISIVE, *(("family",) if is_own else _OF_SCANS))
    decisive += ("data",) * build.reads_data(config)
    harness = Harness(
        solver=solver,
        family=build.family(config),
        loss=build.instantiate(config.loss),
        schedule=schedule,
        optimum=reference_run(config).value,
        settings={key: build.plain(config[key]) for key in decisive},
        folder=folder,
        pool=config.batches.pool,
        epoch_steps=config.epoch_steps,
        workers=config.workers,
        validation_problems=config.validation.slices,
        validation_iterations=config.validation.iterations,
        baselines=build.named_solvers(config.validation.baselines),
        trainer=build.plain(config.trainer),
        progress=config.progress,
        device=None if config.device == "auto" else build.device(config.device),
    )
    if config.test:  # what would fail after the training fails now
        harness.family.held_out(config.evaluation.split)
        build.named_solvers(config.solvers or [])
    is_resumed = resumes(folder, harness.settings, [SOLVER, *FILES], config.overwrite)
    if is_resumed and (folder / (FILES[0] if config.test else SOLVER)).exists():
        if not build.is_sweep():  # a sweep that is run again only completes its other jobs
            refuse_existing(folder / SOLVER)
        return

    text = OmegaConf.to_yaml(build.plain(config))
    if not harness.run(on_start=lambda: write_text(folder / "config.yaml", text)):
        return
    print(f"Trained solver: {(folder / SOLVER).resolve()}")
    if config.test:
        changes = build.overrides_of("solver", "training.", "loss") if build.is_sweep() else []
        entrants = {**untrained, config.name: solver}
        evaluate(config, folder, {", ".join([name, *changes]): s for name, s in entrants.items()})


def _load_initial_weights(solver: LearnedSolver[Any], source: str | None) -> None:
    if source is not None:
        try:
            solver.load_state_dict(load_weights(source))
        except RuntimeError as error:
            raise InputError(
                f"initial_weights={source} holds another kind or size of solver."
            ) from error

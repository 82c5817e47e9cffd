"""`deviopt train`."""

import logging
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import SLURMEnvironment, TorchElasticEnvironment
from omegaconf import DictConfig, OmegaConf
from torch.multiprocessing.spawn import ProcessRaisedException

from deviopt import __version__
from deviopt.cli import build
from deviopt.cli.evaluate import evaluate, evenly_chosen, reference_run
from deviopt.errors import InputError
from deviopt.evaluation.report import FILES
from deviopt.families.splits import Splits
from deviopt.files import refuse_existing, write_text, writing
from deviopt.solvers import LearnedSolver, load_solver, save_solver
from deviopt.training.checkpoints import SafeCheckpoints
from deviopt.training.module import Schedule, SolverTraining
from deviopt.training.scans import ScanDataModule, Simulation, TrainingBatches
from deviopt.training.validation import Validation

CHECKPOINT = "checkpoints/last.ckpt"
_DECISIVE = ("solver", "problem", "scan", "data", "vary", "loss", "training", "batches", "seed")


def run(config: DictConfig) -> None:
    """Train, or go on from the output folder's checkpoint; then test."""
    folder = build.output_folder(config)
    schedule = Schedule(**build.plain(config.training), seed=config.seed)
    torch.manual_seed(config.seed)
    solver = _initial_solver(config)
    splits: Splits = build.instantiate(config.data)
    scanner = build.instantiate(config.scan)
    simulation = Simulation(scanner, build.problem_maker(config), **build.plain(config.vary))
    batches = TrainingBatches(
        splits.named("train"), scanner.size, seed=config.seed, **config.batches
    )
    solver.check(simulation.nominal(scanner.image_of(batches.slices[0]), seed=0))
    if config.test:
        splits.named(config.evaluation.split)
        build.named_solvers(config.solvers or [])

    if _is_finished(config, folder):
        if not build.is_sweep():  # a sweep that is run again only completes its other jobs
            refuse_existing(folder / "solver.pt")
        return
    trainer = _trainer(config, folder, _validation(config, splits, simulation))
    settings = {key: build.plain(config[key]) for key in _DECISIVE}
    if trainer.is_global_zero:
        write_text(folder / "config.yaml", OmegaConf.to_yaml(build.plain(config)))
    module = SolverTraining(
        solver,
        simulation,
        build.instantiate(config.loss),
        schedule,
        reference_run(config).value,
        settings,
    )
    _fit(trainer, module, ScanDataModule(batches, config.epoch_steps, config.workers), folder)
    if not trainer.is_global_zero:
        return

    solver.trained_for = {
        **{key: value for key, value in settings.items() if key not in ("solver", "data")},
        "horizon": schedule.unroll[1],
        "operator_scale": scanner.operator.unscaled()[0],
        "deviopt": __version__,
    }
    save_solver(solver.eval(), folder / "solver.pt", overwrite=True)
    print(f"Trained solver: {(folder / 'solver.pt').resolve()}")
    if config.test:
        changes = build.overrides_of("solver", "training.", "loss") if build.is_sweep() else []
        evaluate(config, folder, {", ".join([config.name, *changes]): solver})


def _initial_solver(config: DictConfig) -> LearnedSolver[Any]:
    solver = build.instantiate(config.solver)
    if not isinstance(solver, LearnedSolver) or not list(solver.parameters()):
        raise InputError(f"{type(solver).__name__} has nothing to learn. Choose a learned solver.")
    if config.initial_weights is not None:
        try:
            solver.load_state_dict(load_solver(config.initial_weights).state_dict())
        except RuntimeError as error:
            raise InputError(
                f"initial_weights={config.initial_weights} holds another kind or size of solver."
            ) from error
    return solver


def _is_finished(config: DictConfig, folder: Path) -> bool:
    """Whether the folder holds this very run, complete. Another run is refused or cleared away."""
    results = [folder / "solver.pt", *(folder / name for name in FILES)]
    if config.overwrite:
        with writing(folder):
            for path in (folder / CHECKPOINT, *results):
                path.unlink(missing_ok=True)
    elif not (folder / CHECKPOINT).exists():
        refuse_existing(*results)
    else:
        earlier = SafeCheckpoints().load_checkpoint(folder / CHECKPOINT)["settings"]
        if changed := [key for key in _DECISIVE if earlier[key] != build.plain(config[key])]:
            raise InputError(
                f"{folder} holds a run with other settings for {', '.join(changed)}. "
                "Repeat those to resume it, choose another output, or set overwrite=true."
            )
        return (folder / (FILES[0] if config.test else "solver.pt")).exists()
    return False


def _validation(config: DictConfig, splits: Splits, simulation: Simulation) -> list[Callback]:
    if not splits.val or not config.validation.slices:
        return []
    chosen = evenly_chosen(len(splits.val), config.validation.slices)
    images = [simulation.scanner.image_of(splits.val[i]) for i in chosen]
    baselines = build.named_solvers(config.validation.baselines)
    baselines = build.fitting(baselines, simulation.nominal(images[0], seed=0))
    window = simulation.scanner.window(config.window)
    return [Validation(images, baselines, window, config.validation.iterations)]


def _trainer(config: DictConfig, folder: Path, callbacks: list[Callback]) -> Trainer:
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="lightning")
    options, plugins = build.plain(config.trainer), list[Any]([SafeCheckpoints()])
    if SLURMEnvironment.detect():
        plugins.append(SLURMEnvironment(auto_requeue=False))  # the launcher requeues
    if options.get("devices") != 1 or options.get("num_nodes") != 1:
        # Lightning's own launcher would run the command again, and with it a whole sweep.
        is_launched = SLURMEnvironment.detect() or TorchElasticEnvironment.detect()
        options.setdefault("strategy", "ddp" if is_launched else "ddp_spawn")
    checkpoint = folder / CHECKPOINT
    saver = ModelCheckpoint(checkpoint.parent, checkpoint.stem, enable_version_counter=False)
    try:
        return Trainer(
            max_steps=config.training.steps,
            logger=TensorBoardLogger(folder, "tensorboard", "training", default_hp_metric=False),
            callbacks=[*callbacks, saver, *([TQDMProgressBar()] if config.progress else [])],
            plugins=plugins,
            default_root_dir=folder,
            enable_progress_bar=config.progress,
            enable_model_summary=False,
            use_distributed_sampler=False,
            **options,
        )
    except Exception as error:
        raise InputError(f"Lightning refuses the trainer settings: {error}") from error


def _fit(trainer: Trainer, module: SolverTraining, data: ScanDataModule, folder: Path) -> None:
    resume = folder / CHECKPOINT if (folder / CHECKPOINT).exists() else None
    if resume:
        print(f"Resuming from {resume}")
    try:
        trainer.fit(module, data, ckpt_path=resume)
    except ProcessRaisedException as error:  # a spawned process sends only its traceback's text
        kind, _, message = str(error).strip().splitlines()[-1].partition(": ")
        if kind.startswith("deviopt."):
            raise InputError(message) from error
        raise

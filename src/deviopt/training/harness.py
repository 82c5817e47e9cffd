"""One training run, of a solver or of a prior."""

import logging
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import torch
from lightning import Trainer
from torch.multiprocessing.spawn import ProcessRaisedException

from deviopt import __version__
from deviopt.errors import InputError
from deviopt.storage import migrations
from deviopt.storage.files import refuse_existing, refuse_inputs, writing
from deviopt.storage.locks import alone_in
from deviopt.training.base import Training
from deviopt.training.batches import BatchFeed
from deviopt.training.checkpoints import BEST, LAST, BestWeights, SafeCheckpoints
from deviopt.training.trainer import trainer_for


class FinishedRunError(InputError):
    """The output already holds the end of this very run."""


class Outcome(NamedTuple):
    record: dict[str, Any]
    """For `trained_for`."""
    folder: Path | None
    """Where this process is to write the results, if it is to."""
    is_finished: bool
    absent: list[Path]
    """The results that were not there at the start. One that is by now is someone else's."""


@contextmanager
def fitted(
    module: Training,
    folder: Path | None,
    results: Sequence[str],
    last_result: str,
    *,
    overwrite: bool = False,
    trainer: Mapping[str, Any] | None = None,
    device: torch.device | str | None = None,
    epoch_steps: int = 50,
    workers: int = 0,
    validates: bool = True,
    progress: bool = True,
    name: str = "training",
    on_start: Callable[[], None] = lambda: None,
) -> Iterator[Outcome]:
    """Train, or go on from the folder's checkpoint. The folder stays locked for the block.

    `results` are the files that the block may write, and with `last_result` the run is finished.
    """
    feed = BatchFeed(module.batches, epoch_steps, workers)
    lacks_a_rate = module.schedule.lacks_a_rate
    with ExitStack() as stack:
        module.keeps_best = validates and lacks_a_rate
        place = folder or Path(stack.enter_context(TemporaryDirectory()))
        with _quiet_lightning():
            engine, termination = trainer_for(
                module,
                trainer or {},
                folder,
                callbacks=[BestWeights(place)] * module.keeps_best,
                device=None if device is None else torch.device(device),
                validates=validates,
                progress=progress,
                name=name,
            )
        own, absent = folder if engine.is_global_zero else None, list[Path]()
        if own is not None:
            stack.enter_context(alone_in(own))
            _claim(own, module.settings, results, last_result, overwrite)
            absent = [own / file for file in results if not (overwrite or (own / file).exists())]
        if engine.is_global_zero:
            on_start()
        module.prepare(engine.strategy.root_device)
        last = place / LAST
        if any(parameter.requires_grad for parameter in module.parameters()):
            with _quiet_lightning(), termination.watching(engine):
                _fit(engine, module, feed, last if last.exists() and not overwrite else None)
        # Spawned processes have told only their checkpoint how it went.
        end = SafeCheckpoints().load_checkpoint(last) if own and last.exists() else {}
        record = {k: v for k, v in module.settings.items() if k not in ("solver", "data")}
        record |= {"problems": module.family.problem_names, "deviopt": __version__}
        if lacks_a_rate and (rate := end.get("learning_rate", module.schedule.learning_rate)):
            record["found_rate"] = rate
        is_paused = end.get("status") == "paused" and end["global_step"] < module.schedule.steps
        if is_paused:
            record["paused_at"] = end["global_step"]
            warnings.warn(
                f"Training ran out of time after {end['global_step']} of {module.schedule.steps} "
                f"steps, so {place / results[0]} is unfinished. Repeat the run with that "
                "output to go on.",
                stacklevel=4,
            )
        yield Outcome(record, own, not is_paused, absent)


def _claim(
    folder: Path,
    settings: dict[str, Any],
    results: Sequence[str],
    last_result: str,
    overwrite: bool,
) -> None:
    """Refuse the folder unless it is free, or holds the beginning of this very run."""
    refuse_inputs(*(folder / name for name in results))
    if overwrite or not (folder / LAST).exists():
        if not overwrite:
            refuse_existing(*(folder / name for name in results))
        with writing(folder):
            for name in (LAST, BEST, *results):
                (folder / name).unlink(missing_ok=True)
        return
    checkpoint = SafeCheckpoints().load_checkpoint(folder / LAST)
    earlier = migrations.run_settings(checkpoint, settings)
    if changed := [key for key in settings | earlier if earlier.get(key) != settings.get(key)]:
        raise InputError(
            f"{folder} holds a run with other settings for {', '.join(changed)}. "
            "Repeat those to resume it, choose another output, or set overwrite=true."
        )
    if (last := folder / last_result).exists() and checkpoint["status"] != "paused":
        raise FinishedRunError(f"{last} exists. Choose another output, or set overwrite=true.")
    if "best" in checkpoint and not (folder / BEST).exists():
        SafeCheckpoints().save_checkpoint(checkpoint["best"], folder / BEST)


def _fit(trainer: Trainer, module: Training, feed: BatchFeed, checkpoint: Path | None) -> None:
    if checkpoint and trainer.is_global_zero:
        print(f"Resuming from {checkpoint}")
    try:
        trainer.fit(module, feed, ckpt_path=checkpoint)
    except ProcessRaisedException as error:  # a spawned process sends only its traceback's text
        kind, _, message = str(error).strip().splitlines()[-1].partition(": ")
        if kind.startswith("deviopt."):
            raise InputError(message) from error
        raise


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)

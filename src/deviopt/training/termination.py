"""When training writes its checkpoint, and what it does when it has to end before its time."""

import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, Timer
from lightning.pytorch.utilities.exceptions import SIGTERMException

from deviopt.training.checkpoints import BestWeights

EXIT_STATUS = 128 + signal.SIGTERM


class Termination(Checkpoint):
    """Writes the checkpoint between epochs, at the end, and when the run is cut short.

    On SIGTERM it finishes the step, says so, and exits with status 143. A signal that something
    else has claimed is left to that. submitit claims it, so that a pre-empted job lives until it is
    requeued. When one of the `timers` runs out, the run is paused: it returns, but can be resumed.
    """

    def __init__(self, checkpoint: Path | None, timers: Sequence[Timer]) -> None:
        self.checkpoint, self.timers, self.is_told = checkpoint, timers, False
        self.status = "running"  # or "paused", until it is "over"
        self._earlier: Any = signal.getsignal(signal.SIGTERM)
        self._is_claimed = self._earlier not in (signal.SIG_DFL, None)
        self._saved_at, self._is_out_of_time, self._must_exit = 0, False, False

    @contextmanager
    def watching(self, trainer: Trainer) -> Iterator[None]:
        """Around `fit`, which may only start other processes and wait for them."""
        self._listen(trainer)
        try:
            yield
        except (Exception, SIGTERMException) as error:
            has_saved = getattr(error, "exit_code", None) == EXIT_STATUS  # a process of ours
            if has_saved:
                sys.exit(EXIT_STATUS)
            if self.is_told or isinstance(error, SIGTERMException):
                self._exit("Training was terminated, and any earlier checkpoint is kept.")
            raise
        finally:
            _handle(self._earlier or signal.SIG_DFL)

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._listen(trainer)  # Lightning has just put in its own, which exits with status 0
        for timer in self.timers:
            timer.on_train_start(trainer, module)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if trainer.fit_loop._should_accumulate():
            return
        anywhere = partial(trainer.strategy.reduce_boolean_decision, all=False)
        is_late = any((timer.time_remaining() or 0) <= 0 for timer in self.timers)
        if trainer.global_step < trainer.max_steps and anywhere(is_late):
            self.status, self._is_out_of_time, trainer.should_stop = "paused", True, True
        self._must_exit = anywhere(self.is_told)
        if (self._must_exit or self._is_out_of_time) and not trainer.is_last_batch:
            self._save(trainer)
            # Lightning validates once more before it stops, which an unbroken run would not.
            for keeper in trainer.checkpoint_callbacks:
                if isinstance(keeper, BestWeights):
                    keeper.save_top_k = 0

    def on_train_epoch_start(self, trainer: Trainer, _: LightningModule) -> None:
        self._save(trainer)

    def on_train_end(self, trainer: Trainer, _: LightningModule) -> None:
        self.status = "paused" if self._is_out_of_time else "over"
        self._save(trainer)

    def on_save_checkpoint(
        self, _: Trainer, __: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint["status"] = self.status

    def on_load_checkpoint(
        self, trainer: Trainer, _: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        self.status, self._saved_at = checkpoint["status"], checkpoint["global_step"]
        trainer.should_stop = self.status == "over"  # as by `EarlyStopping`

    def _save(self, trainer: Trainer) -> None:
        if self.checkpoint is not None and trainer.global_step > self._saved_at:
            trainer.save_checkpoint(self.checkpoint)
            self._saved_at = trainer.global_step
        if self._must_exit:
            said = f"Training was terminated after step {trainer.global_step}. "
            if self.checkpoint is None:
                said += "Without an output, nothing is saved."
            else:
                said += f"Its checkpoint is {self.checkpoint}. Repeat the run to go on."
            self._exit(said * trainer.is_global_zero)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_earlier": signal.SIG_IGN}

    def _listen(self, trainer: Trainer) -> None:
        def note(number: int, _: Any) -> None:
            if not self.is_told and trainer.strategy.launcher is not None:
                trainer.strategy.launcher.kill(number)
            self.is_told = True

        _handle(self._earlier if self._is_claimed else note)

    def _exit(self, message: str) -> NoReturn:
        if message:
            print(f"\n{message}", file=sys.stderr, flush=True)
        sys.exit(EXIT_STATUS)


def _handle(handler: Any) -> None:
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, handler)

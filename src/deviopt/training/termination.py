"""What training does when it is told to end."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.utilities.exceptions import SIGTERMException

EXIT_STATUS = 128 + signal.SIGTERM


class Termination(Callback):
    """On SIGTERM, finish the step, write the checkpoint, say so, and exit with status 143.

    A signal that something else has claimed is left to that. submitit claims it, so that a
    pre-empted job lives until it is requeued.
    """

    def __init__(self, checkpoint: Path | None) -> None:
        self.checkpoint, self.is_told = checkpoint, False
        self._earlier: Any = signal.getsignal(signal.SIGTERM)
        self._is_claimed = self._earlier not in (signal.SIG_DFL, None)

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

    def on_train_start(self, trainer: Trainer, _: LightningModule) -> None:
        self._listen(trainer)  # Lightning has just put in its own, which exits with status 0

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        is_told = trainer.strategy.reduce_boolean_decision(self.is_told, all=False)
        if not is_told or trainer.fit_loop._should_accumulate():
            return
        said = f"Training was terminated after step {trainer.global_step}."
        if self.checkpoint is None:
            self._exit(f"{said} Without an output, nothing is saved." * trainer.is_global_zero)
        trainer.save_checkpoint(self.checkpoint)
        said += f" Its checkpoint is {self.checkpoint}. Repeat the run with that output to go on."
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

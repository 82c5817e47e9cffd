"""One progress bar for a whole training."""

from typing import Any

from lightning import Callback, LightningModule, Trainer
from tqdm.auto import tqdm


class StepBar(Callback):
    """Counts steps, where Lightning's own bar starts again with each epoch."""

    _bar: Any = None

    def on_train_start(self, trainer: Trainer, _: LightningModule) -> None:
        if trainer.is_global_zero:
            done, steps = trainer.global_step, trainer.max_steps
            self._bar = tqdm(
                desc="Training", initial=done, total=steps, unit="step", smoothing=0.05
            )

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if self._bar is not None:
            metrics = trainer.progress_bar_metrics.items()
            self._bar.set_postfix({k.removeprefix("train/"): v for k, v in metrics}, refresh=False)
            self._bar.update(trainer.global_step - self._bar.n)

    def on_train_end(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()

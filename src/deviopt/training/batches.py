"""Feed a family's batches to Lightning, so that a resumed run sees the same ones."""

from collections.abc import Iterator

from lightning import LightningDataModule, Trainer
from torch.utils.data import DataLoader, Dataset, Sampler

from deviopt.errors import require_count
from deviopt.problems.family import Batch


class BatchFeed(LightningDataModule):
    """Serves `batches` in epochs of `epoch_steps`, the interval of validation and checkpoints."""

    def __init__(self, batches: Dataset[Batch], epoch_steps: int, workers: int = 0) -> None:
        super().__init__()
        self.batches, self.workers = batches, workers
        self.epoch_steps = require_count("epoch_steps", epoch_steps)

    def train_dataloader(self) -> DataLoader[Batch]:
        assert self.trainer is not None
        steps = _Steps(self.epoch_steps, self.trainer)
        return DataLoader(self.batches, None, sampler=steps, num_workers=self.workers)


class _Steps(Sampler[int]):
    """One process's next batch numbers. No two processes or steps share one.

    They follow the step count, since Lightning's count of epochs may slip when a run resumes.
    """

    def __init__(self, count: int, trainer: Trainer) -> None:
        self.count, self.trainer = count, trainer

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[int]:
        first = self.trainer.global_step * self.trainer.accumulate_grad_batches
        for step in range(first, first + self.count):
            yield step * self.trainer.world_size + self.trainer.global_rank

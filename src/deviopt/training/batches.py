"""Feed a family's batches to Lightning, so that a resumed run sees the same ones."""

from lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset

from deviopt.errors import require_count
from deviopt.problems.family import Batch


class BatchFeed(LightningDataModule):
    """Epochs end at the multiples of `epoch_steps`, and at the last step, wherever a run resumes.

    No two processes or steps share a batch.
    """

    def __init__(self, batches: Dataset[Batch], epoch_steps: int, workers: int = 0) -> None:
        super().__init__()
        self.batches, self.workers = batches, workers
        self.epoch_steps = require_count("epoch_steps", epoch_steps)

    def train_dataloader(self) -> DataLoader[Batch]:
        trainer = self.trainer
        assert trainer is not None
        step, each = trainer.global_step, trainer.accumulate_grad_batches * trainer.world_size
        end = min((step // self.epoch_steps + 1) * self.epoch_steps, trainer.max_steps)
        numbers = range(step * each + trainer.global_rank, end * each, trainer.world_size)
        return DataLoader(self.batches, None, sampler=numbers, num_workers=self.workers)

    def val_dataloader(self) -> range:
        """One turn, since a `Validation` holds its own problems."""
        return range(1)

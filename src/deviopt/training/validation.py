"""Show in TensorBoard how the solver does on validation scans."""

from collections.abc import Mapping
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from deviopt.data.pictures import Window, windowed
from deviopt.solvers import Solver, solve
from deviopt.training.module import GAP, SolverTraining


class Validation(Callback):
    """Each epoch, log the gap at `iterations` beside the baselines', diagnostics and images."""

    def __init__(
        self, images: Tensor, baselines: Mapping[str, Solver[Any]], window: Window, iterations: int
    ) -> None:
        self.images, self.baselines = images, baselines
        self.window, self.iterations = window, iterations
        self._optimum: Tensor | None = None
        self._baseline_gaps: dict[str, float] = {}

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        if not (trainer.is_global_zero and isinstance(trainer.logger, TensorBoardLogger)):
            return
        assert isinstance(module, SolverTraining)
        board, step = trainer.logger.experiment, trainer.global_step
        problem = module.simulation.nominal(self.images.to(module.device), seed=0)
        if self._optimum is None:
            self._optimum = module.optimum(problem)
            truth = module.simulation.scanner.gain * self.images[0]
            board.add_image("val/truth", windowed(truth, self.window)[None], step)
            for name, baseline in self.baselines.items():
                run = solve(problem, baseline, self.iterations, history=False)
                self._baseline_gaps[name] = float((run.objective[-1] - self._optimum).mean())
                board.add_image(f"val/{name}", windowed(run.x[0], self.window)[None], step)
            tags = [GAP, *(f"{GAP}_{name}" for name in self.baselines)]
            title = f"gap at n = {self.iterations}"
            board.add_custom_scalars({"validation": {title: ["Multiline", tags]}})

        run = solve(problem, module.solver.eval(), self.iterations)
        module.solver.train()
        gap = float((run.objective[-1] - self._optimum).mean())
        trainer.progress_bar_metrics[GAP] = gap
        board.add_scalar(GAP, gap, step)
        board.add_image("val/learned", windowed(run.x[0], self.window)[None], step)
        for name, baseline_gap in self._baseline_gaps.items():
            board.add_scalar(f"{GAP}_{name}", baseline_gap, step)
        for name, values in run.diagnostics.items():
            board.add_scalar(f"val/{name}", values.float().mean(), step)
        board.flush()

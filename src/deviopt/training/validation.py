"""Show in TensorBoard how the solver does on validation scans."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from deviopt.io.images.pictures import Window, auto_window, windowed
from deviopt.solvers import Solver, solve
from deviopt.training.module import GAP, SolverTraining


class Validation(Callback):
    """Each epoch, log the gap at `iterations` beside the baselines', diagnostics and images."""

    def __init__(
        self,
        images: Sequence[Tensor],
        baselines: Mapping[str, Solver[Any]],
        window: Window | None,
        iterations: int,
    ) -> None:
        self.images, self.baselines = images, baselines
        self.window, self.iterations = window, iterations
        self._optima: list[Tensor] = []
        self._baseline_gaps: dict[str, float] = {}

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        if not (trainer.is_global_zero and isinstance(trainer.logger, TensorBoardLogger)):
            return
        assert isinstance(module, SolverTraining)
        board, step, simulation = trainer.logger.experiment, trainer.global_step, module.simulation
        problems = [simulation.nominal(x.to(module.device), i) for i, x in enumerate(self.images)]
        truth = simulation.scanner.truth(self.images[0])
        window = self.window or auto_window(truth)

        def gap_of(name: str, solver: Solver[Any]) -> float:
            start = module.solver.default_start(problems[0])
            runs = [solve(problem, solver, self.iterations, x0=start) for problem in problems]
            board.add_image(f"val/{name}", windowed(runs[0].x, window)[None], step)
            for key in runs[0].diagnostics if solver is module.solver else ():
                values = torch.stack([run.diagnostics[key] for run in runs])
                board.add_scalar(f"val/{key}", values.float().mean(), step)
            ends = torch.stack([run.objective[-1] for run in runs])
            return float((ends - torch.stack(self._optima)).mean())

        if not self._optima:
            self._optima = [module.optimum(problem) for problem in problems]
            board.add_image("val/truth", windowed(truth, window)[None], step)
            self._baseline_gaps = {name: gap_of(name, s) for name, s in self.baselines.items()}
            tags = [GAP, *(f"{GAP}_{name}" for name in self.baselines)]
            title = f"gap at n = {self.iterations}"
            board.add_custom_scalars({"validation": {title: ["Multiline", tags]}})

        trainer.progress_bar_metrics[GAP] = gap = gap_of("learned", module.solver.eval())
        module.solver.train()
        board.add_scalar(GAP, gap, step)
        for name, baseline_gap in self._baseline_gaps.items():
            board.add_scalar(f"{GAP}_{name}", baseline_gap, step)
        board.flush()

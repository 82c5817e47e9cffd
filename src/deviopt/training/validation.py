"""Show in TensorBoard how the solver does on validation problems."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from deviopt.aliases import former_arguments
from deviopt.errors import require_count
from deviopt.io.images.pictures import auto_window, picture
from deviopt.problems import Problem
from deviopt.problems.family import Example, ExampleMaker, Window
from deviopt.solvers import Solver, solve
from deviopt.training.losses import needs_minimiser
from deviopt.training.module import GAP, SolverTraining


class Validation(Callback):
    """Each epoch, log the gap at `iterations` beside the baselines', diagnostics and pictures."""

    @former_arguments(images="examples")
    def __init__(
        self,
        examples: Sequence[ExampleMaker | Tensor],
        baselines: Mapping[str, Solver[Any]],
        window: Window | None,
        iterations: int,
    ) -> None:
        self.examples, self.baselines = examples, baselines
        self.window, self.iterations = window, require_count("validation.iterations", iterations)
        self._made: list[Example] = []
        self._optima: list[Tensor] = []
        self._baseline_gaps: dict[str, float] = {}

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        if not (trainer.is_global_zero and isinstance(trainer.logger, TensorBoardLogger)):
            return
        assert isinstance(module, SolverTraining)
        board, step = trainer.logger.experiment, trainer.global_step
        self._made = self._made or [self._make(module, i) for i in range(len(self.examples))]
        problems, first = [example.problem for example in self._made], self._made[0]

        def show(name: str, x: Tensor) -> None:
            x = x.reshape(-1, *first.problem.shape)[0]
            self.window = self.window or first.window or auto_window(x)
            board.add_image(f"val/{name}", picture(x, self.window)[None], step)

        def gap_of(name: str, solver: Solver[Any]) -> float:
            start = module.solver.default_start(problems[0])
            runs = [solve(problem, solver, self.iterations, x0=start) for problem in problems]
            show(name, runs[0].x)
            for key in runs[0].diagnostics if solver is module.solver else ():
                values = torch.cat([run.diagnostics[key].flatten() for run in runs])
                board.add_scalar(f"val/{key}", values.float().mean(), step)
            pairs = zip(runs, self._optima, strict=True)
            return float(
                torch.stack([(run.objective[-1] - best).mean() for run, best in pairs]).mean()
            )

        if not self._optima:
            self._optima = [module.optimum(problem) for problem in problems]
            if needs_minimiser(module.loss):
                self._optima = [*map(Problem.objective, problems, self._optima)]
            if first.truth is not None:
                show("truth", first.truth)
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

    def _make(self, module: Any, index: int) -> Example:
        if isinstance(item := self.examples[index], Tensor):  # an image, for a `Simulation`
            example: Example = module.family.example(item.to(module.device), index)
            return example
        return item(torch.device(module.device))

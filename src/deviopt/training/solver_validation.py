"""How a solver does on validation problems, at its horizon and well past it."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch import Tensor

from deviopt.errors import require_count
from deviopt.io.images.quality import psnr
from deviopt.problems import Problem
from deviopt.problems.family import ExampleMaker
from deviopt.runtime.samples import squares
from deviopt.solvers import Result, Solver, State, solve
from deviopt.training.losses import FunctionLoss, needs_minimiser
from deviopt.training.module import GAP, SolverTraining
from deviopt.training.validation import SCORE, Validation

PAST = 10  # times the horizon
_LEAST_GAP = 1e-7  # of F*, which is known no better
_LITTLE = 2.0  # the factor by which training should at least narrow the gap


class _Run(NamedTuple):
    result: Result
    iterates: list[Tensor]
    """Up to the horizon."""


class SolverValidation(Validation):
    """Logs the gap at `iterations` and ten times as far, beside the baselines'.

    The score is the mean of the gaps' logarithms at `iterations`, or a loss that is a function.
    A loss that goes by distance has its own kind of gap. A picture shows the difference from what
    `minimiser` gives.
    """

    def __init__(
        self,
        examples: Sequence[ExampleMaker],
        baselines: Mapping[str, Solver[Any]],
        iterations: int,
        minimiser: Callable[[Problem], Tensor],
    ) -> None:
        super().__init__(examples)
        self.baselines, self.minimiser = baselines, minimiser
        self.iterations = require_count("validation.iterations", iterations)
        self._minimisers: list[Tensor] = []
        self._optima: list[Tensor] = []
        self._curves: dict[str, Tensor] = {}
        self._is_by_loss = False

    def measure(self, module: SolverTraining, board: Any, is_brief: bool) -> dict[str, float]:
        n, step = self.iterations, module.global_step
        self._optima = self._optima or self._found_optima()
        runs = self._runs(module, module.solver, n if is_brief else PAST * n)
        curve = self._curve(runs)
        scalars = {GAP: float(curve[n]), SCORE: self._score(module, runs)}
        for key in runs[0].result.diagnostics:
            values = torch.cat([run.result.diagnostics[key][:n].flatten() for run in runs])
            scalars[f"val/{key}"] = float(values.float().mean())
        pairs = [(r.iterates[-1], e.truth) for r, e in zip(runs, self._made, strict=True)]
        if known := [psnr(x, truth.to(x.device)) for x, truth in pairs if truth is not None]:
            scalars["val/psnr"] = float(np.mean(known))
        if is_brief:
            return scalars
        if not self._curves:
            self._run_baselines(module, board)
        scalars[f"{GAP}_past_horizon"] = float(curve[-1])
        scalars |= {f"{GAP}_{name}": float(gaps[n]) for name, gaps in self._curves.items()}
        if board is not None:
            self.show(board, step, "learned", x := runs[0].iterates[-1])
            self.show(board, step, "difference", x, less=self._minimisers[0])
            drawn = _convergence_picture(curve, self._curves, n)
            board.add_image("val/convergence", drawn, step, dataformats="HWC")
        return scalars

    def complaint(self, first: float, last: float) -> str | None:
        advice = "Train longer, or try another learning rate, loss or proposer."
        if self._is_by_loss:
            is_little = not first - last > 0.05 * abs(first)
            said = f"its loss on validation problems went from {first:.3g} to {last:.3g}."
        else:
            is_little = not first - last > math.log(_LITTLE)
            said = (
                f"on validation problems, the gap after {self.iterations} iterations is "
                f"{math.exp(min(last - first, 99)):.2g} times what it was."
            )
        return f"{said} {advice}" if is_little else None

    def _found_optima(self) -> list[Tensor]:
        problems = [example.problem for example in self._made]
        self._minimisers = [*map(self.minimiser, problems)]
        with torch.no_grad():
            return [*map(Problem.objective, problems, self._minimisers)]

    def _runs(self, module: SolverTraining, solver: Solver[Any], iterations: int) -> list[_Run]:
        def run(problem: Problem) -> _Run:
            def keep(n: int, state: State) -> None:
                if n <= self.iterations:
                    iterates.append(state.x)

            iterates, start = list[Tensor](), module.solver.default_start(problem)
            return _Run(solve(problem, solver, iterations, x0=start, callback=keep), iterates)

        return [run(example.problem) for example in self._made]

    def _curve(self, runs: list[_Run]) -> Tensor:
        """The mean gap at each iteration."""
        gaps = (run.result.objective - best for run, best in zip(runs, self._optima, strict=True))
        return torch.stack([gap.reshape(len(gap), -1).mean(1).cpu() for gap in gaps]).mean(0)

    @torch.no_grad()
    def _score(self, module: SolverTraining, runs: list[_Run]) -> float:
        if needs_minimiser(module.loss):
            pairs = zip(runs, self._minimisers, strict=True)
            gaps = (squares(r.iterates[-1] - x).sum() / squares(x).sum() for r, x in pairs)
            return float(torch.stack([(gap + _LEAST_GAP**2).log() for gap in gaps]).mean())

        def score(example: Any, run: _Run, best: Tensor) -> float:
            objective = run.result.objective[: self.iterations + 1]
            if isinstance(module.loss, FunctionLoss):
                return float(module.loss.of(example, run.iterates, objective, lambda: best))
            gap = (objective[-1] - best).relu() + _LEAST_GAP * best.abs() + 1e-30
            return float(gap.log().mean())

        self._is_by_loss = isinstance(module.loss, FunctionLoss)
        return float(np.mean([*map(score, self._made, runs, self._optima)]))

    def _run_baselines(self, module: SolverTraining, board: Any) -> None:
        step, truth = module.global_step, self._made[0].truth
        if board is not None and truth is not None:
            self.show(board, step, "truth", truth)
        for name, solver in self.baselines.items():
            runs = self._runs(module, solver, PAST * self.iterations)
            self._curves[name] = self._curve(runs)
            if board is not None:
                self.show(board, step, name, runs[0].iterates[-1])
        if board is not None and self.baselines:
            tags = [f"^{GAP}$", *(f"{GAP}_{name}" for name in self.baselines)]
            title = f"gap at n = {self.iterations}"
            board.add_custom_scalars({"validation": {title: ["Multiline", tags]}})


def _convergence_picture(learned: Tensor, baselines: dict[str, Tensor], horizon: int) -> Any:
    figure = Figure(figsize=(6, 4), dpi=90, layout="constrained")
    axis = figure.subplots()
    for name, gaps in [*baselines.items(), ("learned", learned)]:
        shown = gaps.where((gaps > 0) & (gaps < 1e30), math.nan)[1:].log10().numpy()
        style: Any = {"color": "black", "linewidth": 2.5} if gaps is learned else {}
        axis.semilogx(range(1, len(gaps)), shown, label=name.replace("$", r"\$"), **style)
    axis.axvline(horizon, color="grey", linestyle=":", label="horizon")
    axis.set(xlabel="iteration", ylabel="log₁₀(F − F*)")
    axis.legend(frameon=False)
    (canvas := FigureCanvasAgg(figure)).draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]

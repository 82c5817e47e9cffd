"""What a run leaves."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_UNKNOWN, _NO = torch.tensor(math.inf), torch.tensor(False)


@dataclass(frozen=True, repr=False)
class Result:
    """A run. Histories have one row for the start and one for each iteration that was taken."""

    x: Tensor
    """The last iterate."""
    objective: Tensor
    """F, as (iterations + 1, *batch) in float64."""
    operator_calls: Tensor
    """The running count of A and Aᵀ that the method itself needed. A batch counts once."""
    seconds: Tensor
    """The running time of the method itself, without that of keeping this history."""
    diagnostics: dict[str, Tensor]
    """The solver's own records, each (iterations, *batch)."""
    stopped: Tensor
    """Per sample, whether it met `accuracy`, `tolerance` or `target`."""

    run: Any = field(default=None, repr=False, compare=False)
    """The `Run` that `resume=` goes on from. It holds the problem, so it is left out of pickles."""

    error: Tensor = _UNKNOWN
    """Per sample, an estimate of ‖x − x*‖/‖x*‖. It is infinite while nothing is known."""
    converged: Tensor = _NO
    """Per sample, whether `error` is at most `accuracy`, which by default is 1e-3, and the
    problem itself bears that out."""
    solver: str = "a solver"
    """The name of the one that ran."""

    @property
    def iterations(self) -> int:
        return len(self.operator_calls) - 1

    @property
    def verdict(self) -> str:
        """Whether it has converged, in words. Of a batch, the largest error counts."""
        done, count = int(self.converged.sum()), self.converged.numel()
        worst = float(self.error.max())
        state = {0: "not converged", count: "converged"}.get(done, f"{done} of {count} converged")
        return f"{state}, " + (
            f"estimated error {worst:.2g}" if math.isfinite(worst) else "error unknown"
        )

    def __repr__(self) -> str:
        means = self.objective.detach().reshape(len(self.objective), -1).mean(1).tolist()
        dtype = str(self.x.dtype).removeprefix("torch.")
        start = f", from {means[0]:.7g}" * (len(means) > 1)
        return (
            f"Result of {self.solver}: {self.verdict}\n"
            f"  spent:  {self.iterations} iterations, {float(self.operator_calls[-1]):g} operator "
            f"calls, {float(self.seconds[-1]):.2g} s\n"
            f"  F:      {means[-1]:.7g}{start}{' (means)' * (self.objective.ndim > 1)}\n"
            f"  x:      shape {tuple(self.x.shape)}, {dtype} on {self.x.device}"
        )

    def plot(self) -> Figure:
        """x beside the fall of F, for the first sample. A volume shows its middle slice."""
        from matplotlib import pyplot

        figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
        x = self.x.detach().cpu()[(0,) * (self.objective.ndim - 1)]
        x, title = (x.abs(), "|x|") if x.is_complex() else (x, "x")
        if middle := tuple(size // 2 for size in x.shape[:-2]):
            x, title = x[middle], f"{title}[{', '.join(map(str, middle))}]"
        if x.ndim == 1:
            left.plot(x.numpy())
        else:
            figure.colorbar(left.imshow(x.numpy(), cmap="gray"))
        left.set_title(title)
        values = self.objective.detach().cpu().reshape(len(self.objective), -1)[:, 0]
        excess = values - values.nan_to_num(math.inf, math.inf).min()
        if (is_shown := (excess > 0) & excess.isfinite()).any():
            right.semilogy(is_shown.nonzero().numpy(), excess[is_shown].numpy())
        right.set(xlabel="iteration", ylabel="F less its lowest value")
        figure.suptitle(f"{self.solver}: {self.verdict}", parse_math=False)
        if "inline" in pyplot.get_backend():  # a notebook would show it twice
            pyplot.close(figure)
        return figure

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "run": None}

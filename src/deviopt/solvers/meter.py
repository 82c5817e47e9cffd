"""Count a run's operator calls, and time it."""

import time
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from deviopt.operators import LinearOperator
from deviopt.operators.autograd import Map
from deviopt.operators.base import Subset
from deviopt.operators.coarsening import Coarsening
from deviopt.operators.metric import Metric
from deviopt.operators.normal_model import Modeller
from deviopt.runtime.learnable import wants_gradient
from deviopt.runtime.samples import Scalar


@dataclass
class Meter:
    """As a context it times a step, and then takes a reading of calls and seconds.

    A GPU times itself, so that no step waits for the clock. `catch_up` fetches those seconds.
    """

    device: torch.device
    calls: float = 0.0
    seconds: float = 0.0
    readings: list[tuple[float, float]] = field(default_factory=list)
    spans: list[tuple[torch.Event, torch.Event]] = field(default_factory=list)
    """The start and end of the last steps, whose readings still lack their seconds."""

    def __enter__(self) -> None:
        self._start = self._now()

    def __exit__(self, *_: object) -> None:
        if self.device.type == "cpu":
            self.seconds += self._now() - self._start
        else:
            self.spans.append((self._start, self._now()))
        self.readings.append((round(self.calls, 6), self.seconds))

    def catch_up(self) -> None:
        if self.spans:
            self.spans[-1][1].synchronize()
        for index, (start, end) in enumerate(self.spans, -len(self.spans)):
            self.seconds += start.elapsed_time(end) / 1e3
            self.readings[index] = self.readings[index][0], self.seconds
        self.spans = []

    def _now(self) -> Any:
        if self.device.type == "cpu":
            return time.perf_counter()
        event = torch.Event(self.device, enable_timing=True)
        event.record(torch.accelerator.current_stream(self.device))
        return event


class Metered(LinearOperator, supports_autograd=True):
    """Stands in for A and counts its calls. A subset counts with its share of the views."""

    def __init__(self, operator: LinearOperator, meter: Meter, share: float = 1.0) -> None:
        self.operator, self.meter, self.share = operator, meter, share
        self.input_shape, self.output_shape = operator.input_shape, operator.output_shape
        self.view_axis = operator.view_axis
        # Once for the run, since a norm that is in the graph cannot be remembered.
        self._norm = operator.differentiable_norm() if wants_gradient(operator) else None

    def _apply(self, x: Tensor) -> Tensor:
        self.meter.calls += self.share
        return self.operator(x)

    def _adjoint(self, y: Tensor) -> Tensor:
        self.meter.calls += self.share
        return self.operator.adjoint(y)

    def norm(self) -> float:
        return self.operator.norm()

    def differentiable_norm(self) -> Scalar:
        return self.norm() if self._norm is None else self._norm

    def unscaled(self) -> tuple[Scalar, LinearOperator]:
        return self.operator.unscaled()

    def approximate_inverse(self) -> Map | None:
        if (invert := self.operator.approximate_inverse()) is None:
            return None

        def counted(y: Tensor) -> Tensor:
            self.meter.calls += self.share
            return invert(y)

        return counted

    def normal_model(self) -> Modeller | None:
        return self.operator.normal_model()

    def coarsened(self) -> Coarsening | None:
        if (coarse := self.operator.coarsened()) is None:
            return None
        return coarse._replace(
            operator=Metered(coarse.operator, self.meter, self.share * coarse.share)
        )

    def metric(self) -> Metric:
        return self.operator.metric()

    def absolute(self) -> LinearOperator | None:
        return self.operator.absolute()

    def partition(self, count: int) -> tuple[Subset, ...]:
        return self.remembered_unless_learned(
            ("partition", count), lambda: self._metered(self.operator.partition(count))
        )

    def interleaved(self, count: int) -> tuple[Subset, ...]:
        return self._metered(self.operator.interleaved(count))

    def _metered(self, parts: tuple[Subset, ...]) -> tuple[Subset, ...]:
        return tuple(
            replace(
                part,
                operator=Metered(
                    part.operator, self.meter, self.share * len(part.views) / self.views
                ),
            )
            for part in parts
        )

"""Muon (Jordan and colleagues 2024). PyTorch's own takes neither convolutions nor biases."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

_GAIN = 5.0  # of the layers' steps over the learning rate
_MOMENTUM = 0.9
_SOFTNESS = 0.003  # singular values below this share of the largest are mostly rounding


class Muon(torch.optim.Adam):
    """Linear and convolutional layers step along their momentum with its singular values levelled.

    All other parameters take Adam's steps.
    """

    def __init__(self, module: nn.Module, learning_rate: float) -> None:
        super().__init__(module.parameters(), learning_rate, betas=(_MOMENTUM, 0.99))
        kinds = nn.Linear | nn.Conv1d | nn.Conv2d | nn.Conv3d
        self.layers = [layer for layer in module.modules() if isinstance(layer, kinds)]

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for weight in (layer.weight for layer in self.layers):
            if weight.is_leaf and weight.grad is not None:
                self._level_step(weight, weight.grad)
                weight.grad = None  # so that Adam passes over it
        super().step()
        return loss

    @torch.no_grad()
    def _level_step(self, weight: Tensor, gradient: Tensor) -> None:
        state = self.state[weight]
        state.setdefault("step", torch.zeros(()))  # Adam looks for it when it loads a state
        momentum = state.setdefault("momentum", torch.zeros_like(weight))
        momentum.lerp_(gradient, 1 - _MOMENTUM)
        left, sizes, right = torch.linalg.svd(gradient.lerp(momentum, _MOMENTUM).flatten(1), False)
        levelled = (left * (sizes / (sizes + _SOFTNESS * sizes[0])).nan_to_num(0)) @ right
        weight.sub_(levelled.view(weight.shape), alpha=_GAIN * self.param_groups[0]["lr"])

"""Find a learning rate by short trials."""

import math
from copy import deepcopy
from dataclasses import replace
from functools import cache, partial
from typing import Any

import torch
from lightning.pytorch.utilities import move_data_to_device
from torch.optim.lr_scheduler import LambdaLR

from deviopt.runtime.devices import seeded
from deviopt.training.schedule import USUAL_RATE
from deviopt.training.validation import SCORE

RATES = 1e-6, 3e-6, 1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2
FEWEST_STEPS = 30  # a shorter training is not worth a search
# A short trial flatters a high rate, so the next lower one wins with this share of its gain.
_NEARLY = 0.8
_SLIGHT = 0.1  # a change of the score


def found_rate(module: Any) -> float:
    """Walks a `Training` from the usual rate to a lower score. Its weights end as they began."""
    if (steps := module.schedule.steps) < FEWEST_STEPS:
        return USUAL_RATE
    score = partial(module.validation.scalars, module, None, is_brief=True)
    length, first = min(max(steps // 12, 8), 40), score()[SCORE]
    weights = deepcopy(module.model.state_dict())

    @cache
    def gain(index: int) -> float:
        if index not in range(len(RATES)):
            return -math.inf
        with seeded(module.schedule.seed):
            _train(module, RATES[index], length)
        gained = min(first, 1e3) - score()[SCORE]
        module.model.load_state_dict(weights)
        return -math.inf if math.isnan(gained) else gained

    best = usual = RATES.index(USUAL_RATE)
    while best > 0 and (gain(best) <= 0 or gain(best - 1) > gain(best)):
        best -= 1
    if gain(best) <= 0:
        best = usual
    while best >= usual and gain(best + 1) > max(gain(best), 0):
        best += 1
    if gain(best - 1) > _NEARLY * gain(best) > 0:
        best -= 1
    # If learning is too slow to show in a trial, the highest harmless rate gets furthest.
    while best < usual and max(gain(best), -gain(best + 1)) < _SLIGHT:
        best += 1
    if module.trainer.is_global_zero:
        print(f"Learning rate {RATES[best]:g}, chosen by trials of {length} steps.")
    return RATES[best]


def _train(module: Any, rate: float, steps: int) -> None:
    schedule = replace(module.schedule, learning_rate=rate, steps=steps)
    optimiser = schedule.optimiser_for(module.model.train())
    decay = LambdaLR(optimiser, schedule.decay)
    parameters = [p for p in module.model.parameters() if p.requires_grad]
    for step in range(steps):
        batch = move_data_to_device(module.batches[step], module.device)
        loss, _ = module.loss_at(batch, step, is_first=step == 0)
        loss = loss + 0 * parameters[0].sum().real  # so that it has a graph
        # Unlike `backward`, this does not wake DDP's exchange.
        gradients = torch.autograd.grad(loss, parameters, materialize_grads=True)
        for parameter, gradient in zip(parameters, gradients, strict=True):
            parameter.grad = gradient.clone()
        most = module.trainer.gradient_clip_val or math.inf
        if not torch.nn.utils.clip_grad_norm_(parameters, most).isfinite():
            optimiser.zero_grad()  # Adam passes over parameters without a gradient
        optimiser.step()
        optimiser.zero_grad()
        decay.step()

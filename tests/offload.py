"""What `pytest --device` does: the tests' own tensors stay on the CPU, and the work moves.

Operators, `dv.fbp` and `dv.solve` get their input on the device, and hand the result back. Commands
choose a GPU by themselves. A test's own classes may be written for the CPU, and so stay there.
"""

from contextlib import ExitStack, contextmanager
from copy import copy
from dataclasses import fields, is_dataclass
from functools import wraps
from unittest.mock import patch

from torch import Tensor

import deviopt as dv
from deviopt.operators.callables import FunctionOperator
from deviopt.runtime.devices import CPU
from deviopt.runtime.learnable import HoldsTensors


def moved(item, device):
    """Operators are left as they are, since they follow their input."""
    if isinstance(item, Tensor):
        return item.to(device)
    if isinstance(item, list | tuple) and not isinstance(item, dv.VolumeShape):
        return getattr(item, "_make", type(item))(moved(part, device) for part in item)
    if isinstance(item, dict):
        return {key: moved(value, device) for key, value in item.items()}
    if isinstance(item, dv.Problem | dv.Function) or (is_dataclass(item) and fields(item)):
        twin = copy(item)
        vars(twin).update(moved(vars(item), device))
        return twin
    return item


def is_portable(item):
    if isinstance(item, list | tuple):
        return all(map(is_portable, item))
    if not isinstance(item, HoldsTensors):
        return True
    is_ours = type(item).__module__.startswith("deviopt.")
    return (
        is_ours and not isinstance(item, FunctionOperator) and is_portable([*vars(item).values()])
    )


@contextmanager
def offloaded(device):
    depth, solve = 0, dv.solve

    def outermost(function):
        """Calls from within one that has moved, or stayed, are left alone."""

        @wraps(function)
        def call(*given, **options):
            nonlocal depth
            owner, *arguments = given or [options.pop("problem")]
            depth += 1
            try:
                may_move = depth == 1 and is_portable(owner)
                work = solve_there if function is solve else apply_there
                if may_move:
                    return work(function, owner, *arguments, **options)
                return function(owner, *arguments, **options)
            finally:
                depth -= 1

        return call

    def apply_there(function, owner, x, *arguments, **options):
        if not (isinstance(x, Tensor) and x.is_cpu):
            return function(owner, x, *arguments, **options)
        return function(owner, x.to(device), *arguments, **options).cpu()

    def solve_there(_, problem, *arguments, **options):
        if not problem.y.is_cpu:
            return solve(problem, *arguments, **options)
        earlier, callback, measures = map(options.get, ("resume", "callback", "measures"))
        options = moved(options, device) | {"resume": earlier}
        if callback:
            options["callback"] = lambda n, state: callback(n, moved(state, CPU))
        if measures:
            options["measures"] = lambda x: measures(x.cpu())
        there = moved(problem, device)
        if (run := getattr(earlier, "run", None)) and getattr(run, "posed", None) is problem:
            there = run.problem
        result = solve(there, *arguments, **options)
        result.run.posed = problem
        return moved(result, CPU)

    with ExitStack() as stack:
        for owner, name in OFFLOADED:
            stack.enter_context(patch.object(owner, name, outermost(getattr(owner, name))))
        yield


OFFLOADED = (
    (dv.LinearOperator, "__call__"),
    (dv.LinearOperator, "adjoint"),
    (dv, "fbp"),
    (dv, "solve"),
)

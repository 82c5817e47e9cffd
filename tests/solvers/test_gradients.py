"""Every solver's gradient in every input, against finite differences in float64."""

import pytest
import torch
from catalogue import PROBLEMS, Reading, inputs, missing_kinds, pairs, solver_named

import deviopt as dv

ITERATIONS = 10  # past the first balancing of primal-dual steps
STEP = 1e-7
# These take their steps from a model of the operator, or their draws from its norm.
REFUSE_THE_MATRIX = {"fista, subbands", "lbfgs, fourier", "3mg", "spdhg, improved"}
REFUSE_THE_MATRIX |= {"guarded smooth", "guarded wavelet"}


def loss(x):
    return (x * torch.linspace(-1, 2, x.numel(), dtype=x.dtype).view(x.shape)).sum()


def slopes(run, values, names, step=STEP):
    """Along one random direction for each input: autograd's slope, and the finite difference."""
    leaves = {name: values[name].clone().requires_grad_() for name in names}
    gradients = torch.autograd.grad(
        loss(run(values | leaves)), [*leaves.values()], materialize_grads=True
    )
    for name, gradient in zip(names, gradients, strict=True):
        direction = torch.rand_like(gradient) * values[name]
        with torch.no_grad():
            above, below = (
                loss(run(values | {name: values[name] + h * direction})) for h in (step, -step)
            )
        yield name, float((gradient * direction).sum()), float((above - below) / (2 * step))


def inputs_of(problem):
    values = Reading(inputs())
    PROBLEMS[problem](values)
    return sorted(values.read)


def test_the_list_holds_every_solver():
    assert not missing_kinds()


@pytest.mark.parametrize(("name", "problem"), pairs())
def test_unrolled_gradients_agree_or_raise(name, problem):
    solver, names = solver_named(name), inputs_of(problem)

    def run(values):
        posed = PROBLEMS[problem](values)
        # The inner iteration of TV's prox is long, and has no balancing to get past.
        is_nested = problem == "tv" and not isinstance(solver, dv.PDHG | dv.MOCCA | dv.SPDHG)
        count, wanted = 2 if is_nested else ITERATIONS, torch.is_grad_enabled()
        return dv.solve(
            posed,
            solver,
            count,
            x0=values["x0"].expand(posed.shape),
            differentiable=wanted,
            history=False,
        ).x

    if name in REFUSE_THE_MATRIX or (
        name == "deviation primal-dual" and "pet" not in problem and problem != "box"
    ):
        with pytest.raises(dv.InputError, match="differentiated"):
            list(slopes(run, inputs(), ["matrix"]))
        names.remove("matrix")
    step = 1e-3 if name == "cg" else STEP  # it magnifies rounding, but has no kinks to step over
    for wanted, ours, expected in slopes(run, inputs(), names, step):
        assert ours == pytest.approx(expected, rel=1e-4, abs=2e-6), wanted

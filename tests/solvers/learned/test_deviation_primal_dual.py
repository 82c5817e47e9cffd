"""The learned primal-dual scheme's guarantee, measured with dense matrices."""

from functools import cache

import numpy as np
import pytest
import torch
from helpers import dense
from hypothesis import given, settings, strategies as st
from instances import ct, pet

import deviopt as dv

HOSTILE = {
    "random": lambda c: 3 * torch.randn_like(c[:, :4]),
    "huge": lambda c: 1e30 * torch.randn_like(c[:, :4]),
    "backwards": lambda c: torch.full_like(c[:, :4], -50.0),
    "overshooting": lambda c: torch.tensor([5.0, 0, 5, 5]).view(4, 1, 1).expand_as(c[:, :4]),
    "nan": lambda c: np.nan * c[:, :4],
    "infinite": lambda c: np.inf * torch.randn_like(c[:, :4]),
}


def flat(pair):
    return np.concatenate([part.flatten() for part in (pair.x, *pair.duals[:2])])


def problem_of(kind):
    return (ct(kind) if kind == "tv" else pet(kind))[0]


@cache
def saddle_point(kind):
    problem, solver = problem_of(kind), dv.PDHG(diagonal=True)
    state = solver.init(problem, problem.zeros())
    for _ in range(3000):
        state = solver.step(problem, state)
    return flat(state.pair)


def metric_matrix(problem, metric):
    operators = problem.operator, problem.regularisers[0].operator
    K = np.vstack([dense(operator) for operator in operators])
    pairs = zip(metric.sigmas, operators, strict=True)
    sigma = np.concatenate([s.expand(operator.output_shape).flatten() for s, operator in pairs])
    primal = metric.weigh(torch.eye(64).double().view(64, 8, 8)).flatten(1).numpy()
    return np.block([[primal, -K.T], [-K, np.diag(1 / sigma)]])


@torch.no_grad()
def largest_rise(kind, name, seed, zeta=0.999):
    torch.manual_seed(seed)
    problem, network = problem_of(kind), torch.nn.Module()
    network.forward = HOSTILE[name]
    solver = dv.DeviationPrimalDual(learned=30, network=network)
    solver.zeta = zeta
    solver.steps.normal_(0, 0.2)
    solver.inertias.normal_(0, 0.3)
    state, values = solver.init(problem, torch.rand(8, 8).double() * problem.intensity), []
    M = metric_matrix(problem, state.metric)
    assert np.linalg.eigvalsh(M / np.sqrt(np.outer(M.diagonal(), M.diagonal())))[0] > 0
    for _ in range(30):
        before, state = flat(state.w), solver.step(problem, state)
        error, move = flat(state.w) - saddle_point(kind), flat(state.p) - before
        values.append(error @ M @ error + move @ M @ move)
    return np.diff(values).max() / values[0]


@pytest.mark.parametrize("name", HOSTILE)
@pytest.mark.parametrize("kind", ["tv", "pet tv"])
@settings(max_examples=2)
@given(seed=st.integers(0, 1000))
def test_the_lyapunov_quantity_never_rises(kind, name, seed):
    assert largest_rise(kind, name, seed) <= 1e-7


@pytest.mark.parametrize("kind", ["tv", "pet tv"])
def test_it_does_rise_outside_the_ball(kind):
    assert largest_rise(kind, "random", 0, zeta=3.0) > 1e-3


def test_an_iteration_costs_one_pair_and_zeta_must_be_below_one():
    assert dv.solve(problem_of("tv"), dv.DeviationPrimalDual(), 3).operator_calls[-1] == 6
    with pytest.raises(dv.InputError, match="zeta < 1"):
        dv.DeviationPrimalDual(zeta=1)

"""The fused priors against the same in plain PyTorch, whose own tests have the definitions."""

from unittest.mock import patch

import pytest
import torch
from helpers import relative_error
from hypothesis import given, strategies as st

import deviopt as dv
from deviopt.functions.pairs import PAIRS

pytestmark = pytest.mark.cpu_only
SHAPES = [(70, 65), (2, 50, 50), (1, 5000), dv.VolumeShape((9, 22, 23), (2.5, 1, 1))]


def agree(maps, x):
    for apply in maps:
        with patch.object(PAIRS, "on", wraps=PAIRS.on) as kernels:
            plain = apply(x.double().requires_grad_()).detach()
            assert not kernels.called
            assert relative_error(apply(x).double(), plain) < 2e-6
            assert kernels.called


@pytest.mark.parametrize("shape", SHAPES)
@given(p=st.floats(1, 2), size=st.sampled_from([1e-5, 0.01, 1, 1e4]))
def test_q_ggmrf(shape, p, size):
    term = dv.QGGMRF(3.0, 0.02, p, threshold=1.5).on(shape)
    agree([term, term.gradient, term.surrogate_diagonal], size * torch.randn(2, *shape).relu())


@pytest.mark.parametrize("shape", SHAPES)
def test_relative_differences(shape):
    term = dv.Term(dv.RelativeDifference(0.3, 1.5, 0.01), dv.Identity(shape))

    def both(x):
        return torch.stack(term.function.gradient_and_secant(x))

    agree(
        [term, term.gradient, term.hessian_diagonal, both],
        torch.randn(2, *shape).relu(),
    )


@pytest.mark.parametrize("isotropic", [True, False])
def test_total_variation_by_slabs(isotropic, monkeypatch):
    term, x = dv.TotalVariation(0.3, isotropic).on(SHAPES[-1]), torch.randn(2, *SHAPES[-1])
    whole = term(x)
    monkeypatch.setattr("deviopt.problems.priors._SLAB", 2000)
    with patch.object(term.function, "summands", wraps=term.function.summands) as slabs:
        torch.testing.assert_close(term(x), whole)
    assert slabs.call_count == 3

"""The fused kernels against the plain PyTorch that they stand in for."""

import pytest
import torch

import deviopt as dv
from deviopt.operators import fused
from deviopt.solvers.learned.guarded.preconditioner import _diffused


@pytest.fixture(autouse=True)
def at_any_size(monkeypatch):
    monkeypatch.setattr(fused.STENCILS, "fewest", 0)


@pytest.mark.parametrize("shape", [(9, 21), (1, 5), (4, 1), (2, 2), (3, 5, 6)])
def test_they_agree(shape, kernels_used):
    torch.manual_seed(0)
    x, term = torch.randn(2, *shape, dtype=torch.float64), dv.HuberTV(3.0, 0.7).on(shape)
    plain, D = dv.Term(term.function, term.operator), term.operator
    for method in ("__call__", "gradient", "surrogate_diagonal"):
        torch.testing.assert_close(getattr(term, method)(x), getattr(plain, method)(x))
        kernels_used.remove("stencils")
    conductance = torch.randn(D.output_shape, dtype=x.dtype)
    torch.testing.assert_close(_diffused(x, (conductance,)), x - D.adjoint(conductance * D(x)))
    assert kernels_used == {"stencils"}


def test_they_keep_out_of_every_kind_of_differentiation():
    x, term = torch.randn(5, 6, dtype=torch.float64), dv.HuberTV(3.0, 0.7).on((5, 6))
    gradient = term.gradient(x)
    torch.testing.assert_close(torch.func.grad(term)(x), gradient)
    torch.testing.assert_close(torch.func.jvp(term, (x,), (x,))[1], (gradient * x).sum())
    torch.testing.assert_close(torch.vmap(term.gradient)(x[None])[0], gradient)
    weight = torch.tensor(3.0, dtype=torch.float64, requires_grad=True)
    dv.HuberTV(weight, 0.7).on((5, 6))(x).backward()
    torch.testing.assert_close(weight.grad, term(x) / 3)


def test_nan_is_not_hidden(kernels_used):
    x, term = torch.zeros(4, 4, dtype=torch.float64), dv.HuberTV().on((4, 4))
    x[1, 2] = torch.nan
    assert term(x).isnan()
    assert term.gradient(x).isnan().sum() == 5
    assert kernels_used == {"stencils"}

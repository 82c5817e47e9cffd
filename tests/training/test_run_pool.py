"""Training on a pool of runs, and the optimiser that goes with it."""

import math

import pytest
import torch
from lightning import Callback

import deviopt as dv
from deviopt.problems.family import as_family
from deviopt.training.muon import Muon

D = torch.diag(torch.logspace(-1, 0, 12))
LOSS = dv.LogRate(runs=2, until=1e-4, longest=9)


@as_family
def family(seed):
    return dv.Problem(
        dv.Term(dv.LeastSquares(torch.randn(12)), dv.MatrixOperator(D)), dv.Tikhonov(0.01)
    )


class Steps(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.logs = torch.nn.Parameter(torch.zeros(12))

    def forward(self, x, gradient):
        return x - 0.3 * self.logs.exp() * gradient


def test_the_loss_is_the_log_of_the_gaps_ratio():
    objective = torch.tensor([[11.0], [10.5], [10.25]])
    loss = dv.LogRate(until=1e-9)(objective, lambda: torch.tensor([10.0]))
    assert float(loss) == pytest.approx(math.log(0.25), abs=1e-6)


def test_runs_go_on_past_the_unroll_and_training_speeds_them_up():
    ages, solver = [], dv.Guarded(Steps())
    plain_step = solver.step

    def step(problem, state):
        ages.extend([state.iteration] * torch.is_grad_enabled())
        return plain_step(problem, state)

    def gap():
        return dv.solve(family(0), solver, 20).objective[-1] - dv.ReferenceRun().value(family(0))

    before, solver.step = gap(), step
    settings = {"learning_rate": 0.3, "pool": 3, "recompute": False, "progress": False}
    dv.train(solver, family, 25, unroll=3, loss=LOSS, **settings)
    assert set(ages) == set(range(9))
    assert solver.trained_for["horizon"] == LOSS.longest
    assert gap() < before / 10


class Kill(Callback):
    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == 4:
            raise RuntimeError("killed")


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [lambda: dv.GuardedQuasiNewton(period=3, width=2), lambda: dv.Guarded(dv.MomentumProposer(9))],
)
def test_a_killed_training_resumes_to_the_same_weights(make, tmp_path):
    def train(**more):
        torch.manual_seed(0)
        settings = {
            "optimiser": "muon",
            "pool": 2,
            "epoch_steps": 3,
            "test": False,
            "progress": False,
        }
        return dv.train(make(), family, 6, unroll=3, loss=LOSS, **settings, **more).state_dict()

    with pytest.raises(RuntimeError, match="killed"):
        train(output=tmp_path, trainer={"callbacks": [Kill()]})
    whole = train()
    torch.testing.assert_close(train(output=tmp_path), whole, rtol=0, atol=0)
    torch.manual_seed(0)
    assert any(not torch.equal(whole[name], value) for name, value in make().state_dict().items())


def test_muon_levels_the_singular_values_of_a_layers_step():
    layer = torch.nn.Conv2d(2, 3, 2)
    weight, bias = layer.weight.detach().clone(), layer.bias.detach().clone()
    layer.weight.grad = (torch.eye(3, 8) * torch.tensor([[1.0], [2], [4]])).view(3, 2, 2, 2)
    layer.bias.grad = torch.tensor([5.0, -0.1, 2])
    Muon(layer, 0.01).step()
    sizes = torch.linalg.svdvals((layer.weight.detach() - weight).flatten(1))
    assert sizes.tolist() == pytest.approx([0.05] * 3, rel=0.02)
    assert (layer.bias.detach() - bias).tolist() == pytest.approx([-0.01, 0.01, -0.01], rel=1e-3)

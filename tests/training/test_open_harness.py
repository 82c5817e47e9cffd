"""Own loggers, callbacks, optimisers, schedulers and losses, and the search for a rate."""

import csv
import signal
import subprocess
import warnings
from functools import partial

import pytest
import torch
from helpers import COMMAND, TINY, TINY_RACE, TINY_TRAINING
from lightning.pytorch.callbacks import EarlyStopping
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

import deviopt as dv
from deviopt.problems.family import as_family

N = 12
MATRIX = torch.randn(2 * N, N, generator=torch.Generator().manual_seed(0))
A = dv.MatrixOperator(MATRIX * torch.logspace(-1, 0, N))
QUIET = {"progress": False, "unroll": 4, "recompute": False, "test": False}
OWN = """
import os, signal, torch, lightning, deviopt as dv

A = dv.Convolution((20,), [0.25, 0.5, 0.25])

def family(seed):
    truth = torch.randn(4).repeat_interleave(5)
    return dv.huber_tv_problem(A, A(truth) + 0.01 * torch.randn(20), 0.01), truth

def loss(iterates, truth, last):
    return (iterates[-last:] - truth).square().mean()

class Killer(lightning.Callback):
    def __init__(self, at):
        self.at = at

    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == self.at and os.environ.get("KILL"):
            os.kill(os.getpid(), signal.SIGKILL)
"""
EXPERIMENT = """# @package _global_
defaults:
  - override /solver: learned_schedule
  - override /loss: supervised
family: own_paper.family
loss: {_target_: own_paper.loss, last: 2}
test: false
epoch_steps: 10
training:
  steps: 30
  unroll: [3, 5]
  optimiser: {_target_: torch.optim.AdamW, weight_decay: 0.01}
  scheduler: {_target_: torch.optim.lr_scheduler.StepLR, step_size: 12, gamma: 0.5}
validation: {iterations: 4}
trainer:
  log_every_n_steps: 1
  logger: {_target_: lightning.pytorch.loggers.CSVLogger, save_dir: "${output}", name: csv}
  callbacks:
    killer: {_target_: own_paper.Killer, at: 15}
"""


def family(seed):
    truth = torch.randn(N)
    return dv.Problem(dv.Term(dv.LeastSquares(A(truth) + 0.1 * torch.randn(2 * N)), A)), truth


class Linear(nn.Module):
    """`gain` magnifies each change of the weights, as a large matrix does."""

    def __init__(self, gain=1.0):
        super().__init__()
        self.change, self.gain = nn.Parameter(torch.zeros(N, N)), gain

    def forward(self, x, gradient):
        return x - (gradient + self.gain * gradient @ self.change) / (2 * A.norm() ** 2)


def gap(solver):
    problems = [as_family(family)(seed) for seed in range(4)]
    ends = ((dv.solve(p, solver, 4), dv.solve(p, dv.LBFGS(), 80)) for p in problems)
    return sum(float(ours.objective[-1] - best.objective[-1]) for ours, best in ends)


def board(folder, run="training"):
    return EventAccumulator(str(folder / "tensorboard" / run), {"images": 0}).Reload()


@pytest.mark.slow
def test_a_run_from_yaml_with_its_own_parts_is_killed_and_resumes(run, tmp_path, monkeypatch):
    (tmp_path / "own_paper.py").write_text(OWN)
    (tmp_path / "mine/experiment").mkdir(parents=True)
    (tmp_path / "mine/experiment/own.yaml").write_text(EXPERIMENT)
    train = ["train", "--config-dir", "mine", "experiment=own"]
    with monkeypatch.context() as patch:
        patch.setenv("KILL", "1")
        killed = subprocess.run([*COMMAND, *train, "output=a"], capture_output=True, text=True)
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    resumed = run(*train, "output=a")
    assert "Resuming" in resumed
    assert "Learning rate" not in resumed
    assert "Learning rate" in run(*train, "output=b")
    a, b = (dv.load_solver(f"{name}/solver.pt") for name in "ab")
    assert a.proposer.changes.any()
    assert torch.equal(a.proposer.changes, b.proposer.changes)
    with (tmp_path / "a/csv/version_1/metrics.csv").open() as file:
        rows = list(csv.DictReader(file))
    rates = [float(row["train/learning_rate"]) for row in rows if row["train/learning_rate"]]
    found = b.trained_for["found_rate"]
    assert rates == pytest.approx([found] * 2 + [found / 2] * 12 + [found / 4] * 6)
    assert [row["step"] for row in rows if row["val/gap_past_horizon"]] == ["20", "30"]


def test_overrides_bring_a_logger_a_callback_a_scheduler_and_adamw(run, refused, tmp_path):
    train = ["train", *TINY_TRAINING, "test=false", "validation.baselines=[]", "loss=supervised"]
    run(
        *train,
        "output=a",
        "+trainer.logger={_target_:lightning.pytorch.loggers.CSVLogger,save_dir:logs}",
        "+trainer.callbacks=[{_target_:lightning.pytorch.callbacks.LearningRateMonitor}]",
        "training.optimiser=adamw",
        "+training.scheduler={_target_:torch.optim.lr_scheduler.ExponentialLR,gamma:0.5}",
    )
    assert "lr-AdamW" in next(tmp_path.glob("logs/*/*/metrics.csv")).read_text()
    rates = [event.value for event in board(tmp_path / "a").Scalars("train/learning_rate")]
    assert rates == pytest.approx([3e-3 / 2**n for n in range(4)])
    assert "_target_" in refused(*train, "+trainer.logger=csv")
    assert "steps" in refused(*train, "+trainer.max_epochs=3")
    assert "step_size" in refused(
        *train, "+training.scheduler._target_=torch.optim.lr_scheduler.StepLR"
    )


def test_lightnings_own_tools_can_monitor_the_validation(tmp_path):
    dv.train(
        dv.Guarded(Linear()),
        family,
        20,
        output=tmp_path,
        epoch_steps=2,
        optimiser=lambda parameters: torch.optim.SGD(parameters, 1e-20),
        scheduler=partial(ReduceLROnPlateau, patience=0, eps=0),
        trainer={"callbacks": EarlyStopping("val/gap", patience=2), "log_every_n_steps": 1},
        **QUIET,
    )
    rates = [event.value / 1e-20 for event in board(tmp_path).Scalars("train/learning_rate")]
    assert rates == pytest.approx([1, 1, 1, 1, 0.1, 0.1])


def test_a_plain_function_gets_what_it_names():
    seen = {}

    def loss(x, iterates, objective, optimum, truth, problem, power=2):
        seen.update(iterates=iterates.shape, objective=objective.shape)
        assert torch.equal(iterates[-1], x)
        assert optimum() <= problem.objective(truth)
        return (x - truth).abs() ** power

    solver = dv.train(dv.Guarded(Linear()), family, 40, loss=loss, learning_rate=0.05, **QUIET)
    assert seen == {"iterates": (4, N), "objective": (5,)}
    assert gap(solver) < 0.8 * gap(dv.Guarded(Linear()))
    with pytest.raises(dv.InputError, match="names its arguments"):
        dv.train(solver, family, 1, loss=lambda image: image.sum())
    with pytest.raises(dv.InputError, match=r"\(problem, truth\)"):
        dv.train(solver, lambda seed: family(seed)[0], 1, loss=nn.MSELoss(), **QUIET)


def test_the_search_finds_a_rate_where_the_usual_one_gains_little():
    with pytest.warns(UserWarning, match="gained little"):
        usual = dv.train(dv.Guarded(Linear(3000.0)), family, 60, learning_rate=3e-3, **QUIET)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Training gained")
        found = dv.train(dv.Guarded(Linear(3000.0)), family, 60, **QUIET)
    assert found.trained_for["found_rate"] <= 1e-4
    assert gap(found) < gap(usual) / 3


@pytest.mark.parametrize("rate", [None, 3e-3])
def test_the_best_weights_are_kept_unless_a_rate_is_named(rate):
    def spoil(optimiser):
        return torch.optim.lr_scheduler.LambdaLR(optimiser, lambda step: 1e4 if step == 9 else 1)

    settings = {"learning_rate": rate, "scheduler": spoil, "epoch_steps": 5, **QUIET}
    solver = dv.train(dv.Guarded(Linear()), family, 10, **settings)
    assert (solver.proposer.change.abs().max() < 0.1) == (rate is None)


def test_tensorboard_follows_the_gap_from_step_zero(tmp_path):
    solver = dv.Guarded(Linear())
    dv.train(solver, family, 20, output=tmp_path, learning_rate=0.05, epoch_steps=10, **QUIET)
    events = board(tmp_path)
    at, past = (events.Scalars(tag) for tag in ("val/gap", "val/gap_past_horizon"))
    assert [event.step for event in past] == [0, 10, 20]
    start = events.Scalars("val/gap_gd")[0].value  # untrained, it is gradient descent
    assert at[0].value == pytest.approx(start, rel=1e-3)
    assert past[-1].value < at[-1].value < start
    assert events.Scalars("val/psnr")[-1].value > events.Scalars("val/psnr")[0].value
    assert len(events.Images("val/convergence")) == len(events.Images("val/difference")) == 3


@pytest.mark.slow
def test_a_sweeps_runs_are_named_by_what_differs_and_share_their_tags(run, tmp_path):
    sweep = ["-m", "solver.alpha=0.5,0.9", "solvers=[gd]", "validation.baselines=[]"]
    printed = run("train", *sweep, *TINY, "evaluation.fair=false", "output=a")
    assert "fontTools" not in printed
    for job, change in enumerate(["solver.alpha=0.5", "solver.alpha=0.9"]):
        assert board(tmp_path / f"a/{job}", change).Scalars("val/gap")
        tags = board(tmp_path / "a", f"evaluation/learned, {change}").Tags()["scalars"]
        assert tags == ["log10 gap/huber_tv at 16×16"]
    run("evaluate", *TINY_RACE, "solvers=[a/0/solver.pt,a/1/solver.pt]", "output=b")
    page = (tmp_path / "b/report.html").read_text(encoding="utf-8").partition("<details>")[0]
    assert "DeviationGradient, alpha=0.9" in page
    assert "solver.pt" not in page


class Forgetful(Linear):
    def __init__(self):
        super().__init__()
        self.hidden, self.spare = [nn.Linear(N, N)], nn.Parameter(torch.ones(1))

    def forward(self, x, gradient):
        return super().forward(x, gradient) + 1e-6 * self.hidden[0](x)


def test_parameters_that_are_not_trained_get_a_warning():
    with pytest.warns(UserWarning, match="not") as caught:
        dv.train(dv.Guarded(Forgetful()), family, 2, **QUIET)
    said = " ".join(str(warning.message) for warning in caught)
    assert "nn.ModuleList" in said
    assert "does not depend on proposer.spare," in said


@pytest.mark.parametrize(
    "solver", [dv.AdaptivePrimalDual(), dv.GuardedSmooth(network_iterations=0)]
)
def test_weights_that_serve_only_other_problems_get_none(solver):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The loss does not depend")
        assert dv.train(solver, dv.CTFamily(size=16), 1, unroll=4, progress=False).trained_for

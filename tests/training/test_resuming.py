"""However a training is cut off, it goes on to the weights of an unbroken one."""

import inspect
import os
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import torch
from helpers import TINY_TRAINING
from lightning import Callback
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, Timer
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch.optim.lr_scheduler import LambdaLR, ReduceLROnPlateau

import deviopt as dv
from deviopt.training.checkpoints import SafeCheckpoints

BLUR = dv.Convolution((20,), [0.25, 0.5, 0.25])


def family(_):
    return dv.huber_tv_problem(BLUR, BLUR(torch.randn(4).repeat_interleave(5)), weight=0.01)


def trained(output, *callbacks, trainer=(), **options):
    usual = {"unroll": 2, "epoch_steps": 3, "test": False, "progress": False, "baselines": {}}
    trainer = {"callbacks": [*callbacks], **dict(trainer)}
    solver, reference = dv.Guarded(dv.MomentumProposer(3)), dv.ReferenceRun(20)
    options = usual | {"output": output, "trainer": trainer, "reference": reference} | options
    return dv.train(solver, family, 11, **options)


def assert_same(one, other):
    torch.testing.assert_close(one.state_dict(), other.state_dict(), atol=0, rtol=0)


class Crash(Callback):
    def __init__(self, hook="on_train_batch_start", step=7):
        def crash(trainer, *_):
            if trainer.global_step >= step:
                raise ZeroDivisionError

        setattr(self, hook, crash)


def worsening(objective):
    """Training lowers what validation wants raised, so the first epoch's weights are the best."""
    return -objective[-1] if objective.requires_grad else objective[-1]


KINDS = {
    "a NumPy rate": lambda: ([], {"learning_rate": np.float64(0.01)}),
    "a NumPy schedule": lambda: ([], {"scheduler": partial(LambdaLR, lr_lambda=np.cos)}),
    "the best weights": lambda: ([], {"loss": worsening}),
    "a plateau": lambda: (
        [],
        {
            "loss": worsening,
            "learning_rate": 0.01,
            "scheduler": partial(ReduceLROnPlateau, patience=0),
        },
    ),
    "early stopping": lambda: (
        [EarlyStopping("val/score", patience=2)],
        {"loss": worsening, "learning_rate": 0.01},
    ),
    "accumulation": lambda: (
        [],
        {"learning_rate": 0.01, "trainer": {"accumulate_grad_batches": 2}},
    ),
}


@pytest.mark.parametrize("hook", ["on_train_batch_start", "on_train_epoch_end", "on_fit_end"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_crash_changes_nothing(kind, hook, tmp_path, capsys):
    def run(output, *more):
        callbacks, options = KINDS[kind]()
        return trained(output, *callbacks, *more, **options)

    with pytest.raises(ZeroDivisionError):
        run(tmp_path / "a", Crash(hook))
    resumed = run((tmp_path / "a").rename(tmp_path / "moved"))
    assert "Resuming" in capsys.readouterr().out
    assert_same(resumed, run(None))


@pytest.mark.parametrize("kind", KINDS)
def test_a_run_that_is_out_of_time_is_paused_and_not_finished(kind, tmp_path):
    def run(output, *more):
        callbacks, options = KINDS[kind]()
        return trained(output, *callbacks, *more, **options)

    for step in range(1, 5):
        with pytest.warns(UserWarning, match=f"out of time after {step} of 11"):
            run(tmp_path, Timer("00:00:00:00"))
        assert dv.load_solver(tmp_path / "solver.pt").trained_for["paused_at"] == step
    assert_same(run(tmp_path), run(None))
    assert "paused_at" not in dv.load_solver(tmp_path / "solver.pt").trained_for
    with pytest.raises(dv.InputError, match="exists"):
        run(tmp_path)


def test_max_time_leaves_the_report_for_the_end(tmp_path):
    with pytest.warns(UserWarning, match="out of time"):
        trained(tmp_path, trainer={"max_time": {"seconds": 0}}, test=True)
    assert not (tmp_path / "report.html").exists()
    trained(tmp_path, trainer={"max_time": {"hours": 1}}, test=True)
    assert (tmp_path / "report.html").exists()
    assert torch.load(tmp_path / "checkpoints/last.ckpt")["global_step"] == 11


class Keeping(Callback):
    def __init__(self, state):
        self.state = state

    def state_dict(self):
        return {"state": self.state}

    def load_state_dict(self, stored):
        self.state = stored["state"]


def test_a_callbacks_state_comes_back_or_is_refused_by_name(tmp_path):
    with pytest.raises(ZeroDivisionError):
        trained(tmp_path / "a", Keeping(np.arange(3.0)), Crash())
    trained(tmp_path / "a", again := Keeping(None))
    np.testing.assert_array_equal(again.state, np.arange(3.0), strict=True)
    with pytest.raises(dv.InputError, match="PosixPath"):
        trained(tmp_path / "b", Keeping(tmp_path))


@pytest.mark.parametrize("monitor", [None, "val/score"])
def test_a_checkpoint_callback_of_the_users_joins_ours(monitor, tmp_path):
    trained(tmp_path / "run", ModelCheckpoint(tmp_path / "mine", monitor=monitor, save_top_k=-1))
    assert len([*tmp_path.glob("mine/*.ckpt")]) == 4


def test_an_environment_of_the_users_outranks_slurms(monkeypatch):
    for key, value in {"SLURM_NTASKS": "1", "SLURM_JOB_NAME": "job", "SLURM_PROCID": "0"}.items():
        monkeypatch.setenv(key, value)
    assert trained(None, trainer={"plugins": [LightningEnvironment()]}).trained_for


RANKS = """
import lightning, pathlib

class Note(lightning.Callback):
    def on_train_end(self, trainer, _):
        pathlib.Path(f"{trainer.global_rank}-of-{trainer.world_size}").touch()
"""


@pytest.mark.slow
@pytest.mark.parametrize("more", [[], ["trainer.devices=2"]])
def test_torchrun_within_a_slurm_job_gives_each_process_its_rank(more, tmp_path):
    (tmp_path / "ranks.py").write_text(RANKS)
    job = {"SLURM_NTASKS": "1", "SLURM_JOB_NAME": "job", "SLURM_PROCID": "0", "SLURM_LOCALID": "0"}
    command = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--nproc-per-node=2"]
    command += ["-m", "deviopt", "train", *TINY_TRAINING, "test=false", "output=a", *more]
    command.append("+trainer.callbacks.note._target_=ranks.Note")
    done = subprocess.run(
        command, cwd=tmp_path, env=os.environ | job, capture_output=True, timeout=200
    )
    assert done.returncode == 0, done.stderr.decode()[-3000:]
    assert {path.name for path in tmp_path.glob("*-of-*")} == {"0-of-2", "1-of-2"}
    assert (tmp_path / "a/solver.pt").exists()


def test_a_signature_that_numpy_has_cached_is_not_stored(tmp_path):
    attributes = {"__signature__": inspect.signature(lambda step: 1), "rate": np.float64(2)}
    SafeCheckpoints().save_checkpoint({"lr_lambdas": [attributes]}, tmp_path / "a.ckpt")
    assert SafeCheckpoints().load_checkpoint(tmp_path / "a.ckpt") == {"lr_lambdas": [{"rate": 2}]}

import os
import subprocess

import pytest
import torch
from helpers import COMMAND, TINY, TINY_TRAINING, write_dicom
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import deviopt as dv
from deviopt.training.losses import FinalObjective, LogGap
from deviopt.training.schedule import Schedule

TRAIN = ["train", *TINY_TRAINING, "test=false", "batches.smallest_crop=0.5"]
SPY = """
import torch, deviopt as dv

class Spy(dv.DeviationGradient):
    '''Notes each training step's data and length, and its weights at the very end.'''

    def note(self, text):
        with open(f"rank{torch.distributed.get_rank()}.log", "a") as log:
            log.write(text)

    def init(self, problem, x0):
        if self.training:
            self.note(f"\\n{float(problem.y.sum())} ")
        return super().init(problem, x0)

    def step(self, problem, state):
        if self.training:
            self.note("|")
        return super().step(problem, state)

    def _apply(self, *args, **kwargs):
        if torch.distributed.is_initialized():
            torch.save(self.state_dict(), f"rank{torch.distributed.get_rank()}.pt")
        return super()._apply(*args, **kwargs)
"""
KILLER = """
import os, pathlib, signal
write_bytes, written = pathlib.Path.write_bytes, []

def die_during_the_second_checkpoint(path, data):
    written.extend([path] * path.name.endswith("last.ckpt"))
    if len(written) == 2:
        write_bytes(path, data[: len(data) // 2])
        os.kill(os.getpid(), signal.SIGKILL)
    return write_bytes(path, data)

pathlib.Path.write_bytes = die_during_the_second_checkpoint
"""


def weights(path):
    return dv.load_solver(path).state_dict()


def board(folder):
    return EventAccumulator(str(folder / "tensorboard/training")).Reload()


@pytest.mark.slow
def test_training_helps_and_fills_tensorboard(run, tmp_path):
    run(*TRAIN, "output=a", "training.steps=40", "epoch_steps=20", "training.unroll=[8,10]")
    events = board(tmp_path / "a")
    gap, plain = (events.Scalars(tag)[-1].value for tag in ("val/gap", "val/gap_gd"))
    assert gap < plain / 2
    assert 0 < events.Scalars("val/radius_used")[-1].value <= 1
    assert {event.value for event in events.Scalars("train/iterations")} == {8, 9, 10}
    assert {"val/learned", "val/truth", "val/nesterov"} <= set(events.Tags()["images"])
    assert events.PluginTagToContent("hparams")
    trained_for = dv.load_solver(tmp_path / "a/solver.pt").trained_for
    assert (trained_for["horizon"], trained_for["problem"]["weight"]) == (10, 0.0015)


@pytest.mark.parametrize(
    "experiment",
    ["guarded_huber_tv_128", "guarded_wavelet_128", "wavelet_128", "primal_dual_pet_128"],
)
@pytest.mark.slow
def test_the_other_solvers_train(run, experiment, tmp_path):
    for folder, steps in (("a", 1), ("b", 2)):
        run(
            *TRAIN,
            f"experiment={experiment}",
            f"output={folder}",
            f"training.steps={steps}",
            "reference.iterations=5",
        )
    first, second = (
        torch.cat([w.flatten() for w in weights(tmp_path / f / "solver.pt").values()]) for f in "ab"
    )
    assert second.isfinite().all()
    assert not torch.equal(first, second)


@pytest.mark.slow
def test_a_run_killed_during_a_checkpoint_resumes_to_the_same_weights(run, refused, tmp_path):
    arguments = [*TRAIN, "training.steps=7", "loss=log_gap", "batches.pool=3"]
    (tmp_path / "killer.py").write_text(KILLER)
    killed = subprocess.run(
        [*COMMAND, *arguments, "output=a", "imports=[killer]"], capture_output=True
    )
    assert killed.returncode == -9
    assert torch.load(tmp_path / "a/checkpoints/last.ckpt", weights_only=True)["global_step"] == 2
    assert "other settings for training" in refused(
        *arguments, "output=a", "training.learning_rate=1"
    )
    assert "Resuming" in run(*arguments, "output=a", "workers=1")
    run(*arguments, "output=b")
    torch.testing.assert_close(*(weights(tmp_path / f / "solver.pt") for f in "ab"), atol=0, rtol=0)
    assert "overwrite=true" in refused(*arguments, "output=a")


def poison(monkeypatch, is_bad):
    calls = []

    def loss(self, objective, optimum):
        calls.append(1)
        return objective[-1].mean() + (torch.inf if is_bad(len(calls)) else 0)

    monkeypatch.setattr(FinalObjective, "__call__", loss)


@pytest.mark.slow
def test_a_non_finite_loss_is_skipped_and_logged(run, monkeypatch, tmp_path):
    run(*TRAIN, "output=a", "training.steps=3", "training.cosine_decay=false")
    poison(monkeypatch, lambda call: call == 4)
    printed = run(*TRAIN, "output=b", "training.cosine_decay=false")
    assert [event.value for event in board(tmp_path / "b").Scalars("train/skipped")] == [0, 0, 0, 1]
    assert "Step 3 has a non-finite loss" in printed
    torch.testing.assert_close(*(weights(tmp_path / f / "solver.pt") for f in "ab"), atol=0, rtol=0)


def test_repeated_ones_stop_the_run_with_a_good_checkpoint(refused, monkeypatch, tmp_path):
    poison(monkeypatch, lambda call: call > 2)
    assert "2 non-finite steps" in refused(*TRAIN, "output=a", "training.patience=2")
    checkpoint = torch.load(tmp_path / "a/checkpoints/last.ckpt", weights_only=True)
    assert checkpoint["global_step"] == 2
    assert all(value.isfinite().all() for value in checkpoint["state_dict"].values())


@pytest.mark.slow
def test_two_processes_share_one_folder_and_one_set_of_weights(tmp_path):
    (tmp_path / "spy.py").write_text(SPY)
    arguments = [*TRAIN, "trainer.devices=2", "trainer.accelerator=cpu", "solver._target_=spy.Spy"]
    arguments += ["training.recompute=false", "training.unroll=[1,9]", "test=true"]
    environment = {**os.environ, "PYTHONPATH": str(tmp_path)}
    done = subprocess.run(
        [*COMMAND, *arguments], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    [folder] = (tmp_path / "outputs/train").iterdir()
    assert (folder / "report.html").exists()
    first, second = ((tmp_path / f"rank{rank}.log").read_text().split() for rank in (0, 1))
    assert len({*first[::2], *second[::2]}) == 8
    assert (
        first[1::2]
        == second[1::2]
        == ["|" * Schedule(unroll=(1, 9)).iterations(n) for n in range(4)]
    )
    saved = torch.load(folder / "solver.pt", weights_only=True)["weights"]
    for rank in (0, 1):
        torch.testing.assert_close(torch.load(tmp_path / f"rank{rank}.pt"), saved, atol=0, rtol=0)


def test_no_name_or_birth_date_leaves_the_dicom_files(run, tmp_path):
    secrets = {"PatientName": "Placeholder^Name", "PatientBirthDate": "19010203"}
    for split in ("train", "val", "test"):
        write_dicom(
            tmp_path / f"ct/{split}/Placeholder^Name/1", PatientID=f"Placeholder{split}", **secrets
        )
    printed = run("train", *TINY, "data=folder", "data.root=ct", "output=a").encode()
    files = [path for path in (tmp_path / "a").rglob("*") if path.is_file()]
    assert len(files) >= 8
    for contents in (printed, *(path.read_bytes() for path in files)):
        assert b"Placeholder" not in contents
        assert b"19010203" not in contents


def test_the_log_gap_rewards_each_decade_alike():
    objective = 1 + torch.tensor([[9.0], [1e-1], [1e-3]], dtype=torch.float64)
    loss = LogGap(first=1, floor=1e-12)(objective, lambda: torch.ones(1))
    assert float(loss.exp()) == pytest.approx(1e-2)

import os
import signal
import subprocess
import time

import pytest
import torch
from helpers import COMMAND, TINY, small_problem
from lightning import Callback

import deviopt as dv
from deviopt.training import trainer as trainers


class Terminator(Callback):
    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 3:
            os.kill(os.getpid(), signal.SIGTERM)


def family(seed):
    return small_problem("huber", seed, size=8, dtype=torch.float32)


def trained(output, *callbacks, **options):
    torch.manual_seed(0)
    options |= {"output": output, "unroll": 2, "epoch_steps": 5, "test": False, "progress": False}
    return dv.train(dv.DeviationGradient(), family, 7, trainer={"callbacks": callbacks}, **options)


def test_sigterm_checkpoints_says_so_and_resumes_to_the_same_weights(tmp_path, capsys):
    with pytest.raises(SystemExit, match="143"):
        trained(tmp_path, Terminator())
    assert "terminated after step 4" in capsys.readouterr().err
    assert torch.load(tmp_path / "checkpoints/last.ckpt")["global_step"] == 4
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    assert not (tmp_path / "solver.pt").exists()
    torch.testing.assert_close(trained(tmp_path).state_dict(), trained(None).state_dict())


def test_a_signal_that_a_launcher_has_claimed_is_left_to_it(tmp_path):
    """submitit passes over SIGTERM in this way, and requeues on the signal that follows."""
    seen = []
    earlier = signal.signal(signal.SIGTERM, lambda number, _: seen.append(number))
    try:
        trained(tmp_path, Terminator())
    finally:
        signal.signal(signal.SIGTERM, earlier)
    assert seen == [signal.SIGTERM]
    assert torch.load(tmp_path / "checkpoints/last.ckpt")["global_step"] == 7


@pytest.mark.slow
def test_two_processes_end_together(tmp_path):
    settings = ["training.steps=100000", "trainer.devices=2", "validation.slices=0", "output=run"]
    process = subprocess.Popen(
        [*COMMAND, "train", *TINY, *settings, "progress=false"],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
    )
    try:
        while process.poll() is None and not (tmp_path / "run/checkpoints/last.ckpt").exists():
            time.sleep(0.1)
        process.terminate()
        said = process.communicate(timeout=120)[1]
    finally:
        process.kill()
    step = torch.load(tmp_path / "run/checkpoints/last.ckpt")["global_step"]
    assert process.returncode == 143
    assert said.count(f"terminated after step {step}.") == 1


@pytest.mark.parametrize(
    ("has_gpu", "device", "expected"),
    [
        (False, None, ("cpu", 1)),
        (True, None, ("cuda", 1)),
        (True, "cpu", ("cpu", 1)),
        (True, "cuda:1", ("cuda", [1])),
    ],
)
def test_training_goes_to_the_device_that_is_asked_for(has_gpu, device, expected, monkeypatch):
    def refuse(accelerator, devices, **_):
        raise SystemExit((accelerator, devices))

    monkeypatch.setattr(torch.cuda, "is_available", lambda: has_gpu)
    monkeypatch.setattr(trainers, "Trainer", refuse)
    with pytest.raises(SystemExit) as asked:
        dv.train(dv.GuardedQuasiNewton(), dv.ConeBeamFamily(shapes=[(4, 8)]), device=device)
    assert asked.value.code == expected


def test_a_device_that_cannot_be_followed_is_refused(refused):
    with pytest.raises(dv.InputError, match="poses its problems on cpu"):
        trained(None, device="cuda")
    assert "contradicts" in refused("train", *TINY, "device=cpu", "trainer.accelerator=cuda")
    assert "not available" in refused("train", *TINY, "device=cuda:99")

"""The gallery, with short training. `docs/extending.md` has the full runs."""

import re
import runpy
import shutil
import signal
import subprocess
import sys
import time

import pytest
import torch
from helpers import COMMAND, ROOT
from PIL import Image

import deviopt as dv
from deviopt.evaluation.results import Results

EXAMPLES = sorted({path.stem for path in ROOT.glob("examples/*.py")} - {"lasso"})  # only a family
STEPS = {"mri": 20, "deblurring": 12, "logistic": 30, "learn_weight": 3, "astra_projector": 0}
STEPS["tgv"] = 300


def gaps(results, solver, n=5):
    [runs] = results.grouped().values()
    return torch.tensor([run.gaps[n] for run in runs[solver]])


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "error::deviopt.NoGuaranteeWarning", "error:No gradient", "error:The implicit"
)
@pytest.mark.parametrize("name", EXAMPLES)
def test_each_example_runs_and_gains_on_unseen_problems(name, tmp_path, monkeypatch):
    script, evaluate = ROOT / f"examples/{name}.py", dv.evaluate
    assert len(script.read_text(encoding="utf-8").splitlines()) <= 60
    assert not re.search(r"from deviopt|import deviopt\.|dv\._", script.read_text(encoding="utf-8"))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, str(STEPS[name])])
    monkeypatch.setattr(dv, "evaluate", lambda *given, **_: evaluate(*given, 12, problems=2))
    made = runpy.run_path(str(script), run_name="__main__")
    assert Image.open(f"{name}.png").width > 1000
    assert (ROOT / f"docs/images/{name}.png").exists()
    if name == "learn_weight":
        assert made["path"][-1][1] < 0.8 * made["path"][0][1]
    elif name == "tgv":
        assert made["errors"]["TGV"] < 0.9 * made["errors"]["TV"]
    else:
        ours = "shipped" if name == "astra_projector" else "trained"
        assert (gaps(made["results"], ours) < 0.9 * gaps(made["results"], "untrained")).all()


@pytest.mark.slow
def test_an_example_is_trained_killed_resumed_and_evaluated_outside_the_checkout(run, tmp_path):
    shutil.copy(ROOT / "examples/logistic.py", tmp_path)
    train = ["train", "family=logistic.family", "solver=guarded", "test=false", "epoch_steps=5"]
    train += ["solver.proposer._target_=logistic.Steps", "training.learning_rate=0.1"]
    train += ["training.steps=60", "training.unroll=[4,6]", "validation.slices=0"]
    process = subprocess.Popen([*COMMAND, *train, "output=a", "progress=false"])
    while process.poll() is None and not (tmp_path / "a/checkpoints/last.ckpt").exists():
        time.sleep(0.01)
    process.kill()
    assert process.wait() == -signal.SIGKILL
    assert not (tmp_path / "a/solver.pt").exists()

    assert "Resuming" in run(*train, "output=a")
    run(*train, "output=b")
    resumed, unbroken = (dv.load_solver(f"{n}/solver.pt", imports=["logistic"]) for n in "ab")
    assert torch.equal(resumed.proposer.logarithms, unbroken.proposer.logarithms)
    race = ["solvers=[gd,a/solver.pt]", "evaluation.iterations=10", "evaluation.slices=2"]
    run("evaluate", "family=logistic.family", *race, "output=race")
    results = Results.load(tmp_path / "race/results.json")
    assert (gaps(results, "a/solver.pt") < 0.8 * gaps(results, "gd")).all()

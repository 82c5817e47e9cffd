"""Users' own families and networks, from Python and from the command line."""

import subprocess
import sys

import pytest
import torch
from helpers import phantom_scan, write_data_exchange
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import deviopt as dv
from deviopt.evaluation.results import Results
from deviopt.problems.family import as_family

QUICK = {"unroll": 3, "progress": False, "recompute": False}
MATRIX = torch.randn(30, 12, generator=torch.Generator().manual_seed(0)) / 8


def family_of(shape, dtype=torch.float32, batch=(), prior=None):
    def family(seed):
        truth = torch.randn(batch + shape, dtype=dtype)
        A = dv.MatrixOperator(MATRIX[:, : torch.Size(shape).numel()], shape)
        y = A(truth) + 0.1 * torch.randn(*batch, 30, dtype=dtype)
        return dv.Problem(
            dv.Term(dv.LeastSquares(y), A), prior or dv.LeastSquares(weight=0.01)
        ), truth

    return family


class Step(nn.Module):
    def __init__(self, length):
        super().__init__()
        self.length = nn.Parameter(torch.tensor(length))

    def forward(self, x, gradient):
        return x - self.length * gradient


def scalars(folder, tag):
    events = EventAccumulator(str(folder / "tensorboard/training")).Reload()
    return [event.value for event in events.Scalars(tag)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "dtype", "batch"),
    [((12,), torch.float64, ()), ((2, 2, 3), torch.float32, (2,)), ((3, 4), torch.complex64, ())],
)
def test_any_unknown_trains_and_gets_a_report(shape, dtype, batch, tmp_path):
    solver, family = dv.DeviationGradient(), family_of(shape, dtype, batch)
    assert dv.train(solver, family, 12, output=tmp_path, epoch_steps=6, **QUICK) is solver
    assert len(scalars(tmp_path, "val/gap_lbfgs")) == 3  # from step 0
    results = Results.load(tmp_path / "results.json")
    [runs], [pictures] = results.grouped().values(), results.pictures.values()
    before, after = (sum(run.gaps[3] for run in runs[n]) for n in ("before training", "trained"))
    assert after < 0.9 * before
    assert len(runs["lbfgs"]) == 8 * torch.Size(batch).numel()
    problem, truth, _ = as_family(family).example(0)
    A, y = MATRIX[:, : truth[0].numel() if batch else truth.numel()].to(dtype), problem.y
    y, truth = (y[0], truth[0].flatten()) if batch else (y, truth.flatten())
    error = torch.linalg.solve(A.T @ A + 0.01 * torch.eye(A.shape[1]), A.T @ y) - truth
    values = truth.abs() if dtype.is_complex else truth
    psnr = 10 * ((values.max() - values.min()) ** 2 / error.abs().square().mean()).log10()
    assert runs["lbfgs"][0].psnr == pytest.approx(float(psnr), abs=0.05)
    assert {"truth", "minimiser", "trained, n = 10"} <= set(pictures)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert ("PSNR" in page, "SSIM" in page, "<th>rejected" in page) == (True, False, False)
    assert dv.load_solver(tmp_path / "solver.pt").trained_for["horizon"] == 3
    with pytest.raises(dv.InputError, match="overwrite"):
        dv.train(solver, family, 12, output=tmp_path, **QUICK)


@pytest.mark.slow
@pytest.mark.parametrize("loss", [dv.FinalObjective(), dv.LogGap(first=1)])
@pytest.mark.parametrize(
    ("length", "prior"), [(0.0, None), (-0.3, None), (4.0, None), (3.0, dv.Box(-1, 1))]
)
def test_a_proposer_that_is_always_rejected_learns_to_be_accepted(length, prior, loss, tmp_path):
    family, solver = family_of((12,), prior=prior), dv.Guarded(Step(length))
    options = {"trainer": {"log_every_n_steps": 1}, "output": tmp_path, "test": False, "pool": 3}
    dv.train(solver, family, 40, learning_rate=0.2, loss=loss, **options, **QUICK)
    shares = scalars(tmp_path, "train/rejected")
    assert shares[0] == 1
    assert sum(shares[-5:]) < (4.5 if prior else 1)


def test_training_says_when_no_gradient_arrives(tmp_path, monkeypatch):
    class Detached(Step):
        def forward(self, x, gradient):
            return super().forward(x, gradient).detach()

    monkeypatch.chdir(tmp_path)
    with pytest.warns(UserWarning, match="No gradient has reached"):
        dv.train(dv.Guarded(Detached(0.1)), family_of((12,)), 3, **QUICK)
    assert not list(tmp_path.iterdir())


def test_training_validation_and_test_share_no_seed(tmp_path):
    seen, stage, family = {"training": set(), "test": set()}, "training", family_of((12,))

    def spy(seed):
        seen[stage].add(seed)
        return family(seed)

    solver = dv.train(dv.Guarded(Step(0.1)), spy, 6, output=tmp_path, pool=3, test=False, **QUICK)
    stage = "test"
    dv.evaluate({"mine": solver}, spy, 2, problems=3, rivals=False)
    assert seen["test"] == {0, 1, 2}
    assert min(seen["training"]) > 10**6
    assert len(seen["training"]) == 3 + 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "solver"),
    [
        (dv.CTFamily(size=12), dv.GuardedSmooth),
        (dv.PETFamily(size=12, views=10), dv.DeviationPrimalDual),
        (dv.SpectralFamily(size=12, views=10), dv.MOCCA),
    ],
    ids=["ct", "pet", "spectral"],
)
def test_tomography_is_three_families(family, solver):
    assert torch.equal(family(3).y, family(3).y)
    assert not torch.equal(family(3).y, family(4).y)
    solver = solver()
    if isinstance(solver, dv.LearnedSolver):
        assert dv.train(solver, family, 2, **QUICK).trained_for["horizon"] == 3
    options = {"problems": 1, "rivals": False, "reference": dv.ReferenceRun(30)}
    [run] = dv.evaluate({"it": solver}, family, 20, **options).runs
    assert run.gaps[-1] < run.gaps[0] / 3


def test_a_family_with_counts_is_raced_against_what_fits_it():
    def family(seed):
        A = dv.MatrixOperator(MATRIX.abs())
        return dv.pet_problem(A, torch.poisson(A(50 * torch.rand(12)) + 1), 1.0)

    results = dv.evaluate({"mlem": dv.MLEM()}, family, 5, problems=1, reference=dv.ReferenceRun(9))
    assert [run.solver for run in results.runs] == ["SVRG (as for F*)", "mlem"]


@pytest.mark.parametrize(
    ("solver", "family", "cause"),
    [
        (dv.FISTA(), family_of((12,)), "nothing to learn"),
        (dv.Guarded(lambda x, gradient: x), family_of((12,)), "nothing to learn"),
        (dv.DeviationGradient(), lambda: None, "function of a seed alone"),
        (dv.DeviationGradient(), family_of((12,))(0)[0], "function of a seed alone"),
        (dv.DeviationGradient(), lambda seed: torch.ones(3), "returns a Problem"),
        (
            dv.DeviationGradient(),
            lambda seed: (family_of((12,))(seed)[0], [1.0]),
            "truth has shape",
        ),
        (dv.DeviationGradient(), family_of((12,), prior=dv.L1()), "Solvers that fit"),
    ],
)
def test_bad_input_is_named_before_anything_is_written(solver, family, cause, tmp_path):
    with pytest.raises(dv.InputError, match=cause):
        dv.train(solver, family, output=tmp_path / "run")
    assert not (tmp_path / "run").exists()


OWN = """
import torch, deviopt as dv

def family(seed, size=8):
    return dv.huber_tv_problem(dv.Identity(size), torch.rand(size, size), 0.1, 0.1)

class Scaling(torch.nn.Module):
    def __init__(self, first):
        super().__init__()
        self.length = torch.nn.Parameter(torch.ones(()))
        self.step = lambda gradient: first * self.length * gradient

    def forward(self, x, gradient):
        return x - self.step(gradient)

if __name__ == "__main__":
    options = {"output": "two", "test": False, "trainer": {"devices": 2}, "unroll": 2}
    solver = dv.train(dv.Guarded(dv.MomentumProposer()), family, 3, progress=False, **options)
    print(float(solver.proposer.changes.abs().max()))
"""


@pytest.mark.slow
def test_a_proposer_from_yaml_loads_in_every_command(run, refused, tmp_path, monkeypatch):
    (tmp_path / "own_parts.py").write_text(OWN)
    (tmp_path / "mine/solver").mkdir(parents=True)
    text = "_target_: deviopt.Guarded\nproposer: {_target_: own_parts.Scaling, first: 0.05}"
    (tmp_path / "mine/solver/own.yaml").write_text(text)
    short = ["evaluation.iterations=5", "evaluation.slices=1"]
    train = ["train", "--config-dir", "mine", "solver=own", "training.steps=3"]
    printed = run(*train, *short, "family={_target_:own_parts.family,size:6}", "output=a")
    assert "untrained" in printed
    run(
        *train,
        "family=own_parts.family",
        "initial_weights=a/solver.pt",
        "output=b",
        "test=false",
    )
    first, second = (dv.load_solver(f"{n}/solver.pt", imports=["own_parts"]) for n in "ab")
    assert 1 < first.proposer.length < second.proposer.length
    assert "a/solver.pt" in run(
        "evaluate", "family=own_parts.family", "solvers=[a/solver.pt]", *short
    )
    on_ct = ["evaluate", "scan.size=8", "solvers=[a/solver.pt]", *short]
    assert "imports=[own_parts]" in refused(*on_ct)
    assert "a/solver.pt" in run(*on_ct, "imports=[own_parts]")
    write_data_exchange(tmp_path / "scan.h5", *phantom_scan(size=16, views=20)[1:])
    run("reconstruct", "input=scan.h5", "output=a.npy", "solver=a/solver.pt", "imports=[own_parts]")
    assert (tmp_path / "a.npy").exists()
    for override, cause in [
        ("family=own_parts", "my_module.my_function"),
        ("family=own_parts.famly", "defines no 'famly'"),
        ("family=absent.family", "Cannot import"),
        ("family=own_parts.family scan.size=8", "Leave out scan.size"),
    ]:
        assert cause in refused("train", *override.split())


@pytest.mark.slow
def test_two_processes_train_a_scripts_family(tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    done = subprocess.run([sys.executable, "own.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    saved = dv.load_solver(tmp_path / "two/solver.pt").proposer.changes.abs().max().item()
    assert float(done.stdout) == saved > 0

"""What earlier releases wrote. The files in `released/` come from their own code."""

import json
import shutil

import numpy as np
import pytest
import torch
from helpers import ROOT

import deviopt as dv
from deviopt.evaluation.report import write_report
from deviopt.evaluation.results import Results
from deviopt.tomography.simulation.splits import phantom_splits

RELEASED = ROOT / "tests/released/2596e67"
LATER = ROOT / "tests/released/4c9ed45"
LATEST = ROOT / "tests/released/5ec810c"


# killed.ckpt is this run after two of its four steps, with its folder's path made relative.
# solver.pt, results.json and config.yaml are of the unbroken run.
RUN = "train experiment=guarded_huber_tv_128 data=phantoms data.count=4 data.held_out=1 "
RUN += "data.size=32 scan.size=16 training.steps=4 epoch_steps=2 batches.pool=3 solver.inner=2 "
RUN += "solver.learned=2 reference.iterations=20 evaluation.iterations=12 solvers=[gd]"


def weight_errors(path, release=RELEASED):
    """A step moves each by about 2e-3. Adam lets rounding steer those with almost no gradient."""
    ours, released = (dv.load_solver(file).state_dict() for file in (path, release / "solver.pt"))
    return torch.cat([(ours[name] - released[name]).abs().flatten() for name in released])


def test_a_checkpoint_resumes_to_the_released_weights(run, tmp_path):
    (tmp_path / "a/checkpoints").mkdir(parents=True)
    shutil.copy(RELEASED / "killed.ckpt", tmp_path / "a/checkpoints/last.ckpt")
    assert "Resuming" in run(*RUN.split(), "output=a")
    assert weight_errors(tmp_path / "a/solver.pt").quantile(0.98) < 5e-5


def test_a_saved_config_runs_again_with_the_same_results(run, tmp_path):
    assert "deviopt.data.splits" in (RELEASED / "config.yaml").read_text()
    run("train", "--config-path", RELEASED, "--config-name", "config", "output=a")
    # Rounding leaves 2e-4. One changed setting of the loss, the pool or the rate leaves over 1e-3.
    assert weight_errors(tmp_path / "a/solver.pt").mean() < 5e-4
    ours, released = (Results.load(f / "results.json") for f in (tmp_path / "a", RELEASED))
    for new, old in zip(ours.runs, released.runs, strict=True):
        assert new.objective == pytest.approx(old.objective, rel=1e-3)


@pytest.mark.parametrize("release", [RELEASED, LATER], ids=lambda path: path.name)
def test_results_open_whole(release, tmp_path):
    write_report(Results.load(release / "results.json"), tmp_path)
    again, stored = (json.loads((f / "results.json").read_text()) for f in (tmp_path, release))
    assert {key: again[key] for key in stored} == stored | {"version": 2}


def test_weights_open_whole():
    solver, stored = dv.load_solver(RELEASED / "solver.pt"), torch.load(RELEASED / "solver.pt")
    assert (solver.settings, solver.trained_for) == (stored["settings"], stored["trained_for"])
    torch.testing.assert_close(dict(solver.state_dict()), stored["weights"], atol=0, rtol=0)
    with pytest.raises(dv.InputError, match="your own network"):
        dv.load_solver(RELEASED / "own_network.pt")
    own = dv.load_solver(RELEASED / "own_network.pt", network=torch.nn.Conv2d(4, 1, 1))
    stored = torch.load(RELEASED / "own_network.pt")["weights"]
    assert torch.equal(own.network.weight, stored["network.weight"])


@pytest.mark.parametrize("release", [RELEASED, LATER], ids=lambda path: path.name)
def test_a_half_finished_reconstruction_is_refused_and_kept(release, tmp_path):
    work = shutil.copytree(release / "half.npy.partial", tmp_path / "half.npy.partial")
    options = {"angles": np.arange(20) * 9.0, "values": "line_integrals", "axis": 7.5}
    with pytest.raises(dv.InputError, match="another release"):
        dv.reconstruct(RELEASED / "scan.npy", tmp_path / "half.npy", **options)
    for path in (release / "half.npy.partial").iterdir():
        assert (work / path.name).read_bytes() == path.read_bytes()


def test_a_subclass_of_least_squares_keeps_its_own_constant():
    class Steeper(dv.LeastSquares):
        def __init__(self, target):
            super().__init__(target)
            self.lipschitz = 10.0

    problem = dv.Problem(dv.Term(Steeper(torch.ones(3)), dv.Identity((3,))))
    assert problem.lipschitz == 10


# The later killed.ckpt is this run after one of its two epochs.
FAMILY = {"sizes": [12], "photons": [1e4, 1e5]}
TRAINING = {"steps": 4, "unroll": 2, "epoch_steps": 2, "test": False, "progress": False}


def test_a_checkpoint_of_a_random_family_resumes(tmp_path, capsys):
    (tmp_path / "checkpoints").mkdir()
    shutil.copy(LATER / "killed.ckpt", tmp_path / "checkpoints/last.ckpt")
    family = dv.WeightedCTFamily(phantom_splits(4, 1, 24), **FAMILY)
    dv.train(
        dv.Guarded(dv.MomentumProposer(3)),
        family,
        output=tmp_path,
        reference=dv.ReferenceRun(5),
        **TRAINING,
    )
    assert "Resuming" in capsys.readouterr().out
    assert weight_errors(tmp_path / "solver.pt", LATER).max() < 5e-5


def test_a_solver_with_parts_of_its_own_opens_whole():
    solver, stored = dv.load_solver(LATER / "solver.pt"), torch.load(LATER / "solver.pt")
    assert stored["version"] == 2
    assert isinstance(solver.proposer, dv.MomentumProposer)
    torch.testing.assert_close(dict(solver.state_dict()), stored["weights"], atol=0, rtol=0)


def test_the_random_families_draw_what_they_drew():
    families = {
        "slices": dv.WeightedCTFamily(sizes=[12, 16], metal=0.5, unweighted=0.3, samples=0.5),
        "volumes": dv.ConeBeamFamily(shapes=[[6, 8], [4, 12]], samples=0.5),
    }
    for name, drawn in json.loads((LATER / "draws.json").read_text()).items():
        for make, (shape, weight, sums) in zip(families[name].held_out("test"), drawn, strict=True):
            problem, truth, _ = make(torch.device("cpu"))
            assert [*problem.y.shape] == shape
            assert float(problem.smooth[0].lipschitz) == pytest.approx(weight, rel=1e-5)
            # Rounding may alter a count, and with it the generator's later draws.
            assert [float(problem.y.sum()), float(truth.sum())] == pytest.approx(sums, rel=1e-2)


def family(_):
    blur = dv.Convolution((20,), [0.25, 0.5, 0.25])
    return dv.huber_tv_problem(blur, blur(torch.randn(4).repeat_interleave(5)), weight=0.01)


# Each checkpoint is of four steps, and each solver of the unbroken run.
RUNS = {
    "best": {"loss": lambda objective: objective[-1] * (-1 if objective.requires_grad else 1)},
    "numpy": {"learning_rate": np.float64(0.01)},
}


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_keeps_its_best_weights_and_its_rate(name, tmp_path):
    (tmp_path / "checkpoints").mkdir()
    shutil.copy(LATEST / f"{name}.ckpt", tmp_path / "checkpoints/last.ckpt")
    options = TRAINING | RUNS[name] | {"steps": 6}
    solver = dv.train(
        dv.Guarded(dv.MomentumProposer(3)),
        family,
        output=tmp_path,
        reference=dv.ReferenceRun(50),
        **options,
    )
    torch.testing.assert_close(
        solver.state_dict(), dv.load_solver(LATEST / f"{name}.pt").state_dict()
    )


def test_a_prior_opens_whole():
    prior, stored = dv.load_prior(LATEST / "prior.pt"), torch.load(LATEST / "prior.pt")
    assert prior.settings == stored["settings"]
    torch.testing.assert_close(dict(prior.state_dict()), stored["weights"], atol=0, rtol=0)


def test_a_solver_whose_weights_no_longer_ship_opens_whole():
    solver, stored = dv.load_solver(LATEST / "adaptive.pt"), torch.load(LATEST / "adaptive.pt")
    assert (type(solver), solver.learned) == (dv.AdaptivePrimalDual, 3)
    torch.testing.assert_close(dict(solver.state_dict()), stored["weights"], atol=0, rtol=0)


def slices(seed):
    scanner = dv.WeightedScanner(8)
    return scanner.pose(dv.pwls_problem, torch.tensor(dv.ellipse_phantom(16, seed)), seed)


slices.__name__ = "family"  # as the checkpoint has it


def test_a_subsets_solver_takes_the_steps_that_it_took():
    solver, stored = dv.load_solver(LATEST / "subsets.pt"), torch.load(LATEST / "subsets.pt")
    for name, values in solver.state_dict().items():
        old = stored["weights"][name]
        assert torch.equal(values[tuple(map(slice, old.shape))], old)
        assert values.count_nonzero() == old.count_nonzero()
    expected = [1217765.1, 59026.55, 38222.98, 17493.81]
    assert dv.solve(slices(0), solver, 3).objective.tolist() == pytest.approx(expected, rel=1e-3)


def test_a_checkpoint_of_a_subsets_solver_resumes(tmp_path, capsys):
    (tmp_path / "checkpoints").mkdir()
    shutil.copy(LATEST / "subsets.ckpt", tmp_path / "checkpoints/last.ckpt")
    options = {"loss": dv.FinalObjective(), "optimiser": "muon", "learning_rate": 0.01}
    solver = dv.train(dv.GuardedSubsets(2, width=2), slices, output=tmp_path, **TRAINING, **options)
    assert "Resuming" in capsys.readouterr().out
    ours, released = solver.state_dict(), dv.load_solver(LATEST / "subsets.pt").state_dict()
    halfway = torch.load(LATEST / "subsets.ckpt")["state_dict"]["solver.design.last.weight"]
    name = "design.last.weight"
    assert (ours[name] - released[name]).norm() < 0.3 * (halfway - released[name]).norm()

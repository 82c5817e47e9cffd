import subprocess
import sys

import h5py
import hydra
import numpy as np
import pytest
import torch
from helpers import (
    COMMAND,
    ROOT,
    TINY,
    TINY_RACE,
    phantom_scan,
    relative_error,
    write_data_exchange,
    write_dicom,
)
from omegaconf import OmegaConf

import deviopt as dv
from deviopt.cli import build, config_folder
from deviopt.evaluation.results import Results

IMAGES, ANGLES, INTEGRALS = phantom_scan(rows=3, size=32, views=100)
OPTIONS = sorted(f"{path.parent.name}={path.stem}" for path in config_folder().glob("*/*.yaml"))
RACES = ("=pet_", "=spectral_", "=log_tv_")  # experiments that train nothing
SUBMITIT = ["-m", "hydra/launcher=submitit_local", "shard=0,1", "shards=2", "progress=false"]


@pytest.fixture
def scan(tmp_path):
    return write_data_exchange(tmp_path / "scan.h5", ANGLES, INTEGRALS)


@pytest.mark.filterwarnings("ignore::deviopt.NoGuaranteeWarning")
@pytest.mark.parametrize("option", OPTIONS)
def test_every_config_composes_and_builds(option):
    with hydra.initialize_config_dir(str(config_folder()), version_base="1.3"):
        config = hydra.compose("study" if option.startswith("variant") else "train", [option])
    if option in ("scan=pet", "scan=spectral"):
        assert build.instantiate(config.scan).size == 128
        return
    scanner = build.instantiate(config.scan, size=8)
    layers = torch.tensor(dv.emission_phantom(8, 0))
    problem = scanner.pose(
        build.as_function(config.problem), layers if scanner.layers else layers[1]
    )
    solver = build.instantiate(config.solver)
    assert isinstance(solver, dv.Solver)
    assert callable(build.instantiate(config.loss))
    if option.startswith(("experiment", "variant")) and not any(map(option.count, RACES)):
        assert not solver.needs(problem)


@pytest.mark.slow
def test_the_demo_says_where_to_look(run, tmp_path):
    printed = run("demo", *TINY)
    [report] = tmp_path.glob("outputs/demo/*/report.html")
    assert str(report) in printed
    assert "tensorboard --logdir" in printed
    assert "What training gains" in printed
    assert printed.count("\nthe paper's solver ") == 2
    assert all(f"\n{name}" in printed for name in ("gradient descent", "Nesterov", "ISTA", "FISTA"))


def test_the_papers_demo_has_a_config_of_its_own(run):
    printed = run("demo", "-cn", "demo_paper", "solver.alpha=0.5", "--cfg", "job")
    assert "DeviationGradient" in printed
    assert "huber_tv_problem" in printed


def test_a_preset_takes_changed_settings_and_parts(refused):
    with hydra.initialize_config_dir(str(config_folder()), version_base="1.3"):
        rule = {"_target_": "deviopt.solvers.stochastic.DecayingSteps", "first": 2.0}
        entry = {"use": "svrg_long_steps", "preconditioner": {"prior_share": 0}, "step_rule": rule}
        _, solver = build.named_solver(OmegaConf.create(entry))
    assert (solver.preconditioner.prior_share, solver.preconditioner.epochs) == (0, 1000)
    assert solver.step_rule.first == 2
    assert "'pace'" in refused("evaluate", *TINY_RACE, "solvers=[{use:fista,pace:2}]")


def test_evaluate_takes_configs_files_and_changed_settings(run, tmp_path):
    dv.save_solver(dv.DeviationGradient(), tmp_path / "mé.pt")
    run("evaluate", *TINY_RACE, "output=a", "solvers=[gd,mé.pt]", "evaluation.starts=[zero,fbp]")
    run(
        "evaluate",
        *TINY_RACE,
        "output=b",
        "solvers=[{use:lbfgs,memory:2,label:short}]",
        "data=phantoms",
        "evaluation.slices=2",
    )
    first, second = (Results.load(tmp_path / name / "results.json").runs for name in "ab")
    assert [r.solver for r in first] == ["gd", "mé.pt", "gd, from FBP", "mé.pt, from FBP"]
    assert first[0].objective[0] == first[1].objective[0] > first[2].objective[0]
    assert [(r.solver, r.case) for r in second] == [("short", 0), ("short", 1)]


def test_evaluate_takes_a_measured_scan(run, scan, tmp_path):
    run("evaluate", "input=scan.h5", "problem=wavelet", "evaluation.iterations=5", "output=a")
    runs = Results.load(tmp_path / "a/results.json").runs
    assert {r.solver for r in runs} == {"ista", "fista", "fista_subbands"}
    assert {(r.case, r.psnr) for r in runs} == {(0, None), (1, None), (2, None)}


@pytest.mark.slow
def test_the_study_is_one_sweep_with_one_report(run, tmp_path):
    with pytest.warns(dv.NoGuaranteeWarning):
        run("train", "-cn", "study", *TINY, "training.steps=1", "validation.slices=0", "output=a")
    groups = Results.load(tmp_path / "a/results.json").grouped()
    assert list(groups) == ["huber_tv at 16×16", "wavelet at 16×16"]
    for solvers in groups.values():  # six variants, three baselines and the two strong rivals
        assert (len(solvers), sum("as for F*" in label for label in solvers)) == (11, 1)


@pytest.mark.parametrize(
    "solver", ["fbp", "fista", "cg", "pdhg", "guarded-wavelet-512", "primal-dual-tv-128"]
)
def test_every_kind_of_solver_is_one_override_away(run, scan, solver):
    printed = run("reconstruct", "input=scan.h5", "output=a.npy", f"solver={solver}")
    assert relative_error(np.load("a.npy"), IMAGES) < 0.3
    assert "axis" in printed


@pytest.mark.parametrize(
    ("solver", "problem"), [("primal-dual-tv-128", "tv"), ("guarded-ct", "pwls")]
)
def test_a_trained_solver_gets_its_own_prior(run, scan, solver, problem, tmp_path):
    run("reconstruct", "input=scan.h5", "output=a.npy", f"solver={solver}")
    assert relative_error(np.load("a.npy"), IMAGES) < 0.3
    assert f'"problem": "{problem}"' in (tmp_path / "a.npy.json").read_text()


def test_the_weighted_family_takes_its_images_from_data(refused):
    folder = ["data=folder", "data.root=absent"]
    assert "absent" in refused("train", "experiment=guarded_ct", *folder)


@pytest.mark.parametrize("name", ["a scan, (1) [é]", "it's=${x}", "123", "a\\b"])
def test_paths_work_as_a_shell_passes_them(run, scan, name, tmp_path):
    (tmp_path / name).mkdir()
    scan.rename(tmp_path / name / "s,1.h5")
    run("reconstruct", f"input={name}/s,1.h5", f"output={name}/[ü] 2.tif", "solver=fbp")
    run("evaluate", *TINY_RACE, f"output={name}", "solvers=[gd]")
    assert {"[ü] 2.tif", "report.html"} <= {path.name for path in (tmp_path / name).iterdir()}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("train solver.alpha=1", "alpha < 1"),
        ("train problem=wavelet", "non-smooth"),
        ("train solver=fista", "nothing to learn"),
        ("train data=folder data.root=empty", "is empty"),
        ("train data=folder data.root=leaky", "in both train"),
        ("train data=folder", "data.root"),
        ("train training.stepz=3", "stepz"),
        ("train training.steps=many", "whole number"),
        ("evaluate solvers=[nesterov] problem=wavelet", "Solvers that fit"),
        ("evaluate solvers=[newton]", "no solver 'newton'"),
        ("evaluate solver=fista", "solvers=["),
        ("reconstruct input=scan.h5", "Name both files"),
        ("reconstruct input=scan.h5 output=a.jpg", "format of a.jpg"),
        ("reconstruct input=none.h5 output=a.npy", "does not exist"),
        ("reconstruct input=cut.h5 output=a.npy", "truncated"),
        ("reconstruct input=text.npy output=a.npy", "another type"),
        ("reconstruct input=vast.h5 output=a.npy", "size limit"),
        ("reconstruct input=plain.npy output=a.npy", "carries no angles"),
        ("reconstruct input=plain.npy angles=[0,45,90,135] output=a.npy", "4 angles"),
        ("reconstruct input=nan.npy angles=[0,45,90,135] output=a.npy", "non-finite"),
        ("polish", "no command"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(refused, scan, arguments, cause, tmp_path):
    (tmp_path / "empty").mkdir()
    for split in ("train", "test"):
        write_dicom(tmp_path / "leaky" / split / "1")
    (tmp_path / "cut.h5").write_bytes(scan.read_bytes()[:9000])
    (tmp_path / "text.npy").write_text("not an array")
    np.save("plain.npy", INTEGRALS)
    np.save("nan.npy", np.full((4, 32), np.nan))
    with h5py.File("vast.h5", "w") as file:
        file.create_dataset("exchange/data", (9, 10**6, 10**6), "f4", chunks=(1, 9, 9))
    before = set(tmp_path.iterdir())
    assert cause in refused(*arguments.split())
    assert set(tmp_path.iterdir()) == before


@pytest.mark.slow
def test_users_add_a_config_folder_and_a_solver_class(run, tmp_path):
    (tmp_path / "mine/solver").mkdir(parents=True)
    (tmp_path / "mine/solver/own.yaml").write_text("_target_: own_solver.Own\nalpha: 0.3")
    (tmp_path / "own_solver.py").write_text(
        "import deviopt\nclass Own(deviopt.DeviationGradient): ..."
    )
    run("train", "--config-dir", "mine", "solver=own", "solvers=[own]", *TINY, "output=a")
    labels = [r.solver for r in Results.load(tmp_path / "a/results.json").runs]
    assert labels == ["own", "learned", "gd", "LBFGS (as for F*)", "nesterov_restart"]
    evaluate = [sys.executable, ROOT / "evaluate.py", *TINY_RACE, "solvers=[a/solver.pt]"]
    failed = subprocess.run(evaluate, capture_output=True, text=True)
    assert failed.stderr.count("\n") == 1
    assert "imports=[your_module]" in failed.stderr
    assert "a/solver.pt" in run("evaluate", *evaluate[2:], "imports=[own_solver]")


@pytest.mark.slow
def test_evaluation_shards_over_the_launcher(run, tmp_path):
    arguments = ["evaluate", *TINY_RACE, "data=phantoms", "evaluation.slices=3", "solvers=[gd]"]
    subprocess.run([*COMMAND, *arguments, "output=a", *SUBMITIT], check=True, capture_output=True)
    run(*arguments, "output=b")
    sharded, whole = (
        {r.case: r.objective for r in Results.load(tmp_path / name / "results.json").runs}
        for name in "ab"
    )
    assert sharded == whole


@pytest.mark.slow
def test_a_stack_shards_over_the_launcher(scan, tmp_path):
    arguments = ["reconstruct", "input=scan.h5", "output=a.npy", "solver=fbp", "batch_size=1"]
    subprocess.run([*COMMAND, *arguments, *SUBMITIT], cwd=tmp_path, check=True, capture_output=True)
    np.testing.assert_allclose(
        np.load(tmp_path / "a.npy"), dv.reconstruct(scan, solver="fbp").images, atol=1e-7
    )

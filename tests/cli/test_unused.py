import pytest
from helpers import TINY_TRAINING, phantom_scan, write_data_exchange


@pytest.mark.parametrize(
    "command",
    [
        "train test=false input=absent.h5",
        "train angles=angles.txt",
        "train test=false evaluation.iterations=3",
        "train +stepz=3",
        "train +validation.slice=3",
        "train prior=ridge solver.alpha=0.5",
        "train prior=ridge reference.iterations=5",
        "train experiment=guarded_ct scan.size=16",
        "train solvers=[gd] rivals=[ista]",
        "train training.scheduler={_target_:my.Scheduler} training.cosine_decay=false",
        "demo rings=3",
        "evaluate training.steps=5",
        "evaluate initial_weights=subsets-ct",
        "evaluate vary.noise=[1,2]",
        "evaluate weight=0.1",
        "evaluate reference.warm_iterations=5",
        "evaluate input=scan.h5 data=phantoms",
        "evaluate input=scan.h5 problem.weight=0.1",
        "reconstruct input=scan.h5 +fliter=hann",
        "reconstruct input=scan.h5 filter=hann",
        "reconstruct input=scan.h5 values=line_integrals flat=scan.h5",
        "reconstruct input=scan.h5 problem=pet rings=5",
        "reconstruct input=scan.h5 problem=pet dark=scan.h5",
        "reconstruct input=scan.h5 solver=fbp iterations=5",
        "reconstruct input=scan.h5 solver=fbp weight=5",
        "reconstruct input=scan.h5 weight=5 strength=2",
        "reconstruct input=scan.h5 problem=tv nonnegative=true",
    ],
)
def test_a_setting_that_would_not_be_used_is_an_error(command, refused, tmp_path):
    write_data_exchange(tmp_path / "scan.h5", *phantom_scan(size=16, views=20)[1:])
    key = command.split()[-1].partition("=")[0].lstrip("+")
    assert refused(*command.split(), "output=a.npy").endswith(f"Leave out {key}.")
    assert [path.name for path in tmp_path.iterdir()] == ["scan.h5"]


@pytest.mark.parametrize("line", ["input: scan.h5", "trainig: {steps: 3}", "training: {step: 3}"])
def test_so_is_one_in_an_experiments_file(line, refused, tmp_path):
    (tmp_path / "mine/experiment").mkdir(parents=True)
    (tmp_path / "mine/experiment/own.yaml").write_text(f"# @package _global_\n{line}\n")
    assert f"Leave out {line[:5]}" in refused("train", "--config-dir", "mine", "experiment=own")


def test_a_key_that_another_refers_to_is_used(run, tmp_path):
    run("train", *TINY_TRAINING, "test=false", "+share=0.5", "solver.alpha=${share}", "output=a")
    assert "alpha: 0.5" in (tmp_path / "a/config.yaml").read_text()
    run("train", "--config-path", tmp_path / "a", "--config-name", "config", "output=b")
    assert (tmp_path / "b/solver.pt").exists()

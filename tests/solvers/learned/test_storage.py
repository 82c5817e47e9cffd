import numpy as np
import pytest
import torch
from helpers import SHARED, needs_shared, small_problem

import deviopt as dv
from deviopt.solvers.learned.storage import SHIPPED


def test_a_file_keeps_settings_weights_and_training(tmp_path):
    solver, problem = (
        dv.DeviationForwardBackward(np.float64(0.7), step_size=1.2),
        small_problem("wavelet"),
    )
    solver.trained_for = {"horizon": 20}
    dv.save_solver(solver, tmp_path / "s.pt")
    loaded = dv.load_solver(tmp_path / "s.pt")
    assert torch.load(tmp_path / "s.pt", weights_only=True)["version"] == 1
    assert loaded.trained_for == {"horizon": 20}
    assert torch.equal(dv.solve(problem, loaded, 3).x, dv.solve(problem, solver, 3).x)
    assert dv.load_solver(tmp_path / "s.pt", alpha=0.1).alpha == 0.1
    with pytest.raises(dv.InputError, match="overwrite"):
        dv.save_solver(solver, tmp_path / "s.pt")


def test_ones_own_network_is_passed_in_again(tmp_path):
    solver = dv.DeviationGradient(network=torch.nn.Conv2d(4, 1, 1))
    dv.save_solver(solver, tmp_path / "s.pt")
    with pytest.raises(dv.InputError, match="your own network"):
        dv.load_solver(tmp_path / "s.pt")
    loaded = dv.load_solver(tmp_path / "s.pt", network=torch.nn.Conv2d(4, 1, 1))
    assert torch.equal(loaded.network.weight, solver.network.weight)


def test_loading_runs_no_code_and_refuses_other_files(tmp_path):
    class Marker:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    torch.save({"weights": Marker()}, tmp_path / "code.pt")
    np.savez(tmp_path / "code_0.5.npz", **{"body/conv2d/kernel": np.array([Marker()])})
    torch.save({"format": "deviopt solver", "version": 99}, tmp_path / "future.pt")
    causes = {
        "code.pt": "plain values",
        "code_0.5.npz": "Cannot read",
        "future.pt": "version 99",
        "none": "shipped",
    }
    for name, cause in causes.items():
        with pytest.raises(dv.InputError, match=cause):
            dv.load_solver(tmp_path / name)
    assert not (tmp_path / "ran").exists()


def test_shipped_weights_are_small_and_have_cards():
    assert {"guarded-huber-tv-512", "guarded-wavelet-512"} < set(dv.shipped_solvers())
    for name in dv.shipped_solvers():
        assert (SHIPPED / f"{name}.pt").stat().st_size < 1e6
        assert "deviopt train" in (SHIPPED / f"{name}.md").read_text(encoding="utf-8")
        assert dv.load_solver(name).trained_for["operator_scale"] > 0


@needs_shared
@pytest.mark.parametrize(
    ("name", "make", "optimum", "published"),
    [
        ("smooth_0.5", dv.huber_tv_problem, 80.1, [545, 81.1]),
        ("nonsmooth_0.999", dv.wavelet_problem, 82.0, [273, 4.98]),
    ],
)
def test_the_authors_weights_give_their_published_gaps(name, make, optimum, published):
    scanner = dv.Scanner(512)
    y = scanner.measure(dv.read_images(SHARED / "ct/test/CRLM-CT-1006/010.dcm")[0], seed=0)
    solver = dv.load_solver(SHARED / f"published-weights/learned_{name}.npz")
    gaps = dv.solve(make(scanner.operator, y), solver, 10).objective[[5, 10]] - optimum
    assert gaps.tolist() == pytest.approx(published, rel=0.15)

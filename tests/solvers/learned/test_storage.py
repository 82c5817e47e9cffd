import sys
from importlib import import_module
from types import ModuleType

import numpy as np
import pytest
import torch
from helpers import SHARED, needs_shared, small_problem
from torch import nn

import deviopt as dv
from deviopt.networks import ConvNet
from deviopt.solvers.learned.storage import SHIPPED


def test_a_file_keeps_settings_weights_and_training(tmp_path):
    solver, problem = (
        dv.DeviationForwardBackward(np.float64(0.7), step_size=1.2),
        small_problem("wavelet"),
    )
    solver.trained_for = {"horizon": 20}
    dv.save_solver(solver, tmp_path / "s.pt")
    loaded = dv.load_solver(tmp_path / "s.pt")
    assert torch.load(tmp_path / "s.pt", weights_only=True)["version"] == 4
    assert loaded.trained_for == {"horizon": 20}
    assert torch.equal(dv.solve(problem, loaded, 3).x, dv.solve(problem, solver, 3).x)
    assert dv.load_solver(tmp_path / "s.pt", alpha=0.1).alpha == 0.1
    with pytest.raises(dv.InputError, match="overwrite"):
        dv.save_solver(solver, tmp_path / "s.pt")


MINE = """
import numpy, pathlib, torch
from torch import nn
pathlib.Path("imported").touch()
from os import system

class Net(nn.Module):
    def __init__(self, width, gain=0.1):
        super().__init__()
        shared = nn.Conv2d(width, width, 3, padding=1, padding_mode="circular")
        self.layers = nn.Sequential(nn.Conv2d(1, width, 1), shared, nn.BatchNorm2d(width), shared)
        self.options, self.squash = {"gain": gain, "signs": numpy.ones(2)}, torch.tanh
        self.register_buffer("offset", torch.rand(()), persistent=False)

    def forward(self, x, gradient):
        change = self.squash(self.layers(gradient[None, None]).mean((0, 1)) + self.offset)
        return x - 0.3 * gradient * (1 + self.options["gain"] * change)

class Closure(nn.Linear):
    def __init__(self):
        super().__init__(16, 16)
        self.step = lambda gradient: 0.3 * gradient + 0.01 * gradient @ self.weight

    def forward(self, x, gradient):
        return x - self.step(gradient)
"""


@pytest.fixture
def mine(tmp_path, monkeypatch):
    (tmp_path / "my_networks.py").write_text(MINE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    yield import_module("my_networks")
    sys.modules.pop("my_networks", None)


def assert_same_iterates(first, second, kind="huber_tv"):
    runs = [
        dv.solve(small_problem(kind, dtype=torch.float32), s.eval(), 3) for s in (first, second)
    ]
    assert not runs[0].diagnostics.get("rejected", torch.tensor(False)).any()
    assert torch.equal(runs[0].x, runs[1].x)


@pytest.mark.parametrize("arguments", [("Net", 3, 0.2), ("Closure",)])
def test_ones_own_proposer_loads_once_its_module_is_named(mine, arguments, tmp_path):
    solver = dv.Guarded(getattr(mine, arguments[0])(*arguments[1:]))
    dv.save_solver(solver, "s.pt")
    for imports in ([mine], ["my_networks"], mine, [type(solver.proposer)]):
        assert_same_iterates(loaded := dv.load_solver("s.pt", imports=imports), solver)
        assert len([*loaded.parameters()]) == len([*solver.parameters()])
    del sys.modules["my_networks"]
    (tmp_path / "imported").unlink()
    with pytest.raises(dv.InputError, match=r"imports=\[my_networks]"):
        dv.load_solver("s.pt")
    assert not (tmp_path / "imported").exists()


def test_pytorchs_own_layers_need_no_naming(tmp_path):
    networks = nn.Conv2d(3, 1, 1), nn.Sequential(ConvNet(4, width=2), nn.Tanh())
    dv.save_solver(solver := dv.DeviationForwardBackward(networks=networks), tmp_path / "s.pt")
    assert_same_iterates(dv.load_solver(tmp_path / "s.pt"), solver, "wavelet")


def test_what_cannot_be_described_is_passed_in_again(mine):
    solver = dv.Guarded(mine.Net(2))
    solver.proposer.squash = lambda change: change
    with pytest.warns(UserWarning, match="<lambda>, so only its weights"):
        dv.save_solver(solver, "s.pt")
    with pytest.raises(dv.InputError, match="proposer="):
        dv.load_solver("s.pt", imports=[mine])
    loaded = dv.load_solver("s.pt", proposer=mine.Net(2))
    torch.testing.assert_close(loaded.state_dict(), solver.state_dict())


@pytest.mark.parametrize(
    "path",
    [
        "os:system",
        "my_networks:system",
        "my_networks:pathlib.os.system",
        "torch:load",
        "deviopt.storage.files:write_text",
    ],
)
def test_a_file_cannot_call_what_the_user_has_not_named(mine, path, tmp_path):
    dv.save_solver(dv.Guarded(mine.Closure()), "s.pt")
    contents, command = torch.load("s.pt"), {"container": "list", "items": ["touch ran"]}
    contents["parts"]["proposer"] = {"call": path, "arguments": {"dict": [["_args_", command]]}}
    torch.save(contents, "s.pt")
    with pytest.raises(dv.InputError, match="The solver holds a"):
        dv.load_solver("s.pt", imports=[mine])
    assert not (tmp_path / "ran").exists()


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
@pytest.mark.slow
def test_the_authors_weights_give_their_published_gaps(name, make, optimum, published):
    scanner = dv.Scanner(512)
    y = scanner.measure(dv.read_images(SHARED / "ct/test/CRLM-CT-1006/010.dcm")[0], seed=0)
    solver = dv.load_solver(SHARED / f"published-weights/learned_{name}.npz")
    gaps = dv.solve(make(scanner.operator, y), solver, 10).objective[[5, 10]] - optimum
    assert gaps.tolist() == pytest.approx(published, rel=0.15)


def test_the_running_script_lends_its_networks_but_not_its_functions(tmp_path, monkeypatch):
    script, ran = ModuleType("__main__"), []
    exec("import torch\nclass Net(torch.nn.Conv2d): ...\ndef tidy(): ran.append(1)", vars(script))
    script.ran = ran
    monkeypatch.setitem(sys.modules, "__main__", script)
    dv.save_solver(dv.DeviationGradient(network=script.Net(4, 1, 1)), tmp_path / "s.pt")
    assert isinstance(dv.load_solver(tmp_path / "s.pt").network, script.Net)
    contents = torch.load(tmp_path / "s.pt")
    contents["parts"]["network"] = {"call": "__main__:tidy", "arguments": {"dict": []}}
    torch.save(contents, tmp_path / "s.pt")
    with pytest.raises(dv.InputError, match="have not named"):
        dv.load_solver(tmp_path / "s.pt")
    assert not ran


DAMPED = """
import torch, deviopt as dv

class Damped(dv.LearnedSolver):
    is_listed = False

    def __init__(self, damping=1.0, shape=(1, 1), squash=abs):
        super().__init__()
        self.damping, self.shape, self.squash = damping, shape, squash
        self.size, self.signs = torch.nn.Parameter(torch.rand(())), torch.rand(3)
        self.layer = torch.nn.Linear(2, 2)

    def init(self, problem, x0):
        return dv.State(x0)

    def step(self, problem, state):
        return dv.State(state.x + STEP)
"""


def defined(monkeypatch, step=1, name="cell"):
    """As when a notebook's cell is run."""
    module = sys.modules.get(name) or ModuleType(name)
    monkeypatch.setitem(sys.modules, name, module)
    exec(DAMPED.replace("STEP", str(step)), vars(module))
    return module.Damped


def test_what_is_loaded_is_what_was_saved(monkeypatch, tmp_path):
    solver = defined(monkeypatch)(np.float32(0.25), shape=(2, 3), squash=torch.tanh).double()
    solver.later, solver.layer = {"gain": 2}, nn.Conv1d(1, 1, 3)
    dv.save_solver(solver, tmp_path / "s.pt")
    loaded = dv.load_solver(tmp_path / "s.pt")
    assert (loaded.damping, loaded.shape, loaded.squash) == (0.25, (2, 3), torch.tanh)
    assert loaded.later == {"gain": 2}
    assert torch.equal(loaded.signs, solver.signs)
    torch.testing.assert_close(loaded.state_dict(), solver.state_dict(), atol=0, rtol=0)


def test_a_setting_that_was_changed_afterwards_is_saved(tmp_path):
    solver = dv.load_solver("subsets-ct")
    solver.learned = 5
    dv.save_solver(solver, tmp_path / "s.pt")
    assert dv.load_solver(tmp_path / "s.pt").learned == 5
    assert dv.load_solver(tmp_path / "s.pt", learned=7).learned == 7


def test_what_would_load_differently_is_not_saved_or_trained(monkeypatch, tmp_path):
    solver = defined(monkeypatch)()
    solver.squash = lambda x: x
    with pytest.raises(dv.InputError, match=r"not saved.*<lambda>"):
        dv.save_solver(solver, tmp_path / "s.pt")
    with pytest.raises(dv.InputError, match="not saved"):
        dv.train(solver, lambda _: small_problem("huber_tv"), output=tmp_path / "run")
    with pytest.raises(dv.InputError, match="Only a RidgePrior"):
        dv.save_prior(type("Mine", (dv.RidgePrior,), {})(), tmp_path / "p.pt")
    assert not [*tmp_path.iterdir()]


def test_a_class_that_is_defined_anew_loads_its_new_code(monkeypatch, tmp_path):
    old = defined(monkeypatch, step=1)()
    dv.save_solver(defined(monkeypatch, step=2)(), tmp_path / "s.pt")
    namesake = defined(monkeypatch, step=3, name="another")
    assert dv.solve(small_problem("huber_tv"), dv.load_solver(tmp_path / "s.pt"), 1).x.mean() == 2
    with pytest.raises(dv.InputError, match="defined anew"):
        dv.save_solver(old, tmp_path / "old.pt")
    dv.save_solver(namesake(), tmp_path / "namesake.pt")
    assert type(dv.load_solver(tmp_path / "namesake.pt")) is namesake


@pytest.mark.parametrize("name", dv.shipped_solvers())
def test_shipped_weights_are_in_the_present_format_and_need_no_changes(name, tmp_path):
    dv.save_solver(dv.load_solver(name), tmp_path / "s.pt")
    ours, shipped = torch.load(tmp_path / "s.pt"), torch.load(SHIPPED / f"{name}.pt")
    assert (shipped["version"], shipped["changes"]) == (ours["version"], ours["changes"]) == (4, {})

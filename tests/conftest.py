import os
from contextlib import ExitStack

import pytest
import torch
from hypothesis import settings
from offload import offloaded
from pretend_gpu import DEVICE, pretend_gpu

from deviopt.cli.main import main
from deviopt.runtime.kernels import Kernels

# The test processes run side by side, and so do the commands that they start.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=8, database=None)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="cpu, cuda or pretend: see tests/offload.py")


@pytest.fixture(autouse=True)
def _on_the_device(request):
    name = request.config.getoption("device")
    with ExitStack() as stack:
        if name != "cpu" and not request.node.get_closest_marker("cpu_only"):
            if name == "pretend":
                stack.enter_context(pretend_gpu())
            stack.enter_context(offloaded(DEVICE if name == "pretend" else torch.device(name)))
        yield


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in an empty folder, and return what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        main([*map(str, arguments), "progress=false"])
        return capsys.readouterr().out

    return run


@pytest.fixture
def refused(run, capsys):
    """Run a command that must fail in one line, and return that line."""

    def refused(*arguments):
        with pytest.raises(SystemExit, match="2"):
            run(*arguments)
        [line] = capsys.readouterr().err.splitlines()
        return line

    return refused


@pytest.fixture
def kernels_used(monkeypatch):
    """The names of the kernels that have been called for. Without them, a comparison is empty."""
    used, on = set(), Kernels.on
    monkeypatch.setattr(Kernels, "on", lambda self, device: used.add(self.name) or on(self, device))
    return used

import os

import pytest
import torch
from hypothesis import settings

from deviopt.cli.main import main

# The test processes run side by side, and so do the commands that they start.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=8, database=None)
settings.load_profile("quick")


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

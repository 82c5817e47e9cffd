"""On a file system without flock, as some clusters have."""

import errno
import fcntl
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import small_problem

import deviopt as dv
from deviopt.storage.locks import alone_in

KILLED_ON_ANOTHER_HOST = """
import errno, fcntl, os, signal, socket, sys
socket.gethostname = lambda: "node-7"
def flock(*_):
    raise OSError(errno.ENOSYS, "Function not implemented")
fcntl.flock = flock
from pathlib import Path
from deviopt.storage import locks
locks.LEASE = 0.5
with locks.alone_in(Path(sys.argv[1])):
    os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.fixture(autouse=True, params=[errno.ENOSYS, errno.ENOLCK])
def no_flock(request, monkeypatch):
    def flock(*_):
        raise OSError(request.param, "no flock here")

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr("deviopt.storage.locks.LEASE", 0.5)


def family(_):
    return small_problem("huber_tv", size=8)


def race(folder):
    return dv.evaluate({"a": "gd"}, family, 2, problems=1, rivals=False, output=folder)


@pytest.mark.slow
def test_a_job_that_was_killed_on_another_host_does_not_block_its_requeue(tmp_path):
    killed = subprocess.run([sys.executable, "-c", KILLED_ON_ANOTHER_HOST, tmp_path])
    assert killed.returncode == -signal.SIGKILL
    assert any(b"node-7" in path.read_bytes() for path in tmp_path.iterdir())
    race(tmp_path)
    assert (tmp_path / "report.html").exists()
    assert not [*tmp_path.glob(".lock*")]


def test_a_job_that_lives_keeps_its_folder(tmp_path):
    with alone_in(tmp_path), ThreadPoolExecutor(1) as pool:
        assert "Another run" in str(pool.submit(race, tmp_path).exception())

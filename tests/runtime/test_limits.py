import pytest
import torch
from helpers import python

from deviopt.runtime import limits


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/slurm/job/step", {"slurm/job/memory.max": 10**9, "slurm/job/step/memory.max": "max"}),
        ("5:cpu:/a\n4:memory:/slurm/job", {"memory/slurm/job/memory.limit_in_bytes": 10**9}),
        ("4:memory:/docker/unseen", {"memory/memory.limit_in_bytes": 10**9}),
    ],
)
def test_the_limit_of_a_jobs_cgroup_counts(groups, files, tmp_path, monkeypatch):
    for name, text in (files | {"own": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(limits, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(limits, "_ALL_GROUPS", tmp_path)
    assert limits.gigabytes_allowed(None, torch.device("cpu")) == pytest.approx(0.9)


@pytest.mark.slow
def test_a_limit_on_addresses_is_met_with_an_error_and_not_a_crash(tmp_path):
    script = """
import resource, numpy as np, psutil, deviopt as dv
np.save("wide.npy", np.sin(np.arange(6000, dtype=np.float32) / 1910)[None].repeat(2, 0))
reconstruct = dv.reconstruct
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**9, -1))
try:
    reconstruct("wide.npy", angles=[0, 90], padding=0, solver="fista")
except dv.InputError as error:
    print(error)
"""
    assert "GB are allowed" in python(script, cwd=tmp_path)

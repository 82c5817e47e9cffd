import pytest
import torch
from device_runs import RUNS
from helpers import relative_error

import deviopt as dv
from deviopt.operators.base import forget_remembered
from deviopt.runtime.kernels import TABLE, Kernels


@pytest.mark.cpu_only
def test_runs_that_use_every_kernel_agree_with_runs_that_use_none(kernels_used, monkeypatch):
    def results():
        runs = (RUNS[name](16) for name in ("fan", "subsets of counts"))
        return [dv.solve(pose("cpu"), solver, 2).x for pose, solver in runs]

    with monkeypatch.context() as switched_off:
        switched_off.setattr(Kernels, "suit", lambda *_: False)
        plain = results()
    assert kernels_used <= {"projectors"}  # they have no plain form, and ASTRA judges them
    for kernels in TABLE.values():
        monkeypatch.setattr(kernels, "fewest", 0)
    forget_remembered()
    assert max(map(relative_error, results(), plain)) < 1e3 * torch.finfo().eps
    assert kernels_used == TABLE.keys()

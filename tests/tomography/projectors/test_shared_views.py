import subprocess
import sys

import pytest
import torch

SCRIPT = """
import os, torch, deviopt as dv

def images(distributed):
    found = []
    for scanner, truth in (
        (dv.ConeScanner(12, 8, views=15), dv.ellipsoid_phantom(16, 0)),
        (dv.WeightedScanner(12, views=15), dv.ellipse_phantom(24, 0)),
    ):
        factor, alone = scanner.operator.unscaled()
        A = factor * dv.RayTransform(alone.geometry, distributed=distributed)
        y, counts = scanner.measure(torch.tensor(truth), seed=0)
        problem = dv.pwls_problem(A, y.double(), counts.double())
        for solver in (dv.GuardedQuasiNewton(), dv.OSLALM(15), dv.FISTA()):
            found.append(dv.solve(problem, solver, 4).x)
        y.requires_grad_()
        found += torch.autograd.grad(A.adjoint(y).square().sum(), y)
    return A, found

if __name__ == "__main__":
    A, found = images(distributed=True)
    try:
        A(torch.full(A.input_shape, float(os.environ["RANK"])))
    except dv.InputError as error:
        torch.save((found, str(error)), os.environ["RANK"] + ".pt")
"""


@pytest.mark.slow
def test_two_processes_give_the_image_of_one_and_notice_when_they_differ(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, "-m", "torch.distributed.run", "--standalone"]
    command += ["--local-addr=127.0.0.1", "--nproc-per-node=2", "script.py"]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=500)
    exec(SCRIPT, script := {"__name__": "alone"})
    _, expected = script["images"](distributed=False)
    for rank in range(2):
        found, message = torch.load(tmp_path / f"{rank}.pt")
        torch.testing.assert_close(found, expected, atol=1e-5, rtol=1e-5)
        assert "different scans or images" in message

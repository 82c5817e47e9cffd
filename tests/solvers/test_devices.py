"""What a GPU would refuse or pay for, on the pretended one. `make gpu-check` uses a real one."""

import pytest
import torch
import torch.distributed as dist
from catalogue import PROBLEMS, inputs, pairs, solver_named
from device_runs import RUNS
from helpers import relative_error, small_problem
from pretend_gpu import DEVICE, pretend_gpu
from torch.overrides import TorchFunctionMode

import deviopt as dv
from deviopt.evaluation.race import as_new
from deviopt.problems.family import as_family
from deviopt.runtime.samples import like

pytestmark = pytest.mark.cpu_only
# For each solver, the last problem that it fits; and for each problem, the last solver.
SOME_PAIRS = sorted(
    {*dict(pairs()).items(), *((s, p) for p, s in {p: s for s, p in pairs()}.items())}
)


def traced(problem, solver, traffic, iterations=4):
    """The result, and the traffic of the set-up and of the last step."""
    seen = [traffic.copy()]
    result = dv.solve(
        as_new(problem),
        solver,
        iterations,
        history=False,
        callback=lambda *_: seen.append(traffic.copy()),
    )
    return result.x.cpu(), seen[1] - seen[0], seen[-1] - seen[-2]


@pytest.mark.parametrize("name", RUNS)
def test_a_scan_is_solved_wholly_on_the_device(name):
    pose, solver = RUNS[name](16)
    expected = dv.solve(pose("cpu"), solver, 4, history=False).x
    with pretend_gpu() as traffic:
        x, set_up, step = traced(pose(DEVICE), solver, traffic)
    assert set_up.launches
    assert not traffic.cpu_projections
    assert not set_up.downloads
    assert not step.uploads
    assert not step.downloads
    assert step.waits.total() <= (4 if name == "wavelet" else 2), step.waits  # there, a rejection
    assert relative_error(x, expected) < 2e-3  # networks may use TF32


@pytest.mark.parametrize(
    ("solver", "problem"),
    [pytest.param(*pair, marks=[pytest.mark.slow] * (pair not in SOME_PAIRS)) for pair in pairs()],
)
def test_every_solver_takes_an_operator_that_lives_on_the_device(solver, problem):
    expected = dv.solve(PROBLEMS[problem](inputs((2,))), solver_named(solver), 4, history=False).x
    with pretend_gpu() as traffic:
        posed = PROBLEMS[problem]({name: v.to(DEVICE) for name, v in inputs((2,)).items()})
        x, set_up, step = traced(posed, solver_named(solver), traffic)
    assert not set_up.downloads
    assert not step.uploads
    assert not step.downloads
    assert relative_error(x, expected) < 1e-5


@pytest.mark.parametrize("name", ["guarded quasi-newton", "lbfgs", "deviation gradient"])
def test_gradients_are_the_cpus(name):
    def gradient(device):
        given = {name: v.to(device) for name, v in inputs((2,)).items()}
        data = given["data"].requires_grad_()
        problem = PROBLEMS["box" if "guarded" in name else "huber-tv"](given)
        x = dv.solve(problem, solver_named(name), 4, differentiable=True).x
        return torch.autograd.grad(x.square().sum(), data)[0].cpu()

    expected = gradient("cpu")
    with pretend_gpu():
        assert relative_error(gradient(DEVICE), expected) < 1e-6


def test_complex_unknowns_get_the_cpus_quasi_newton_steps():
    y, A = (
        torch.randn(2, 5, dtype=torch.complex128),
        dv.MatrixOperator(torch.randn(5, 600).double()),
    )
    expected = dv.solve(dv.tikhonov_problem(A, y), dv.LBFGS(), 5).x
    with pretend_gpu():
        x = dv.solve(dv.tikhonov_problem(A, y.to(DEVICE)), dv.LBFGS(), 5).x.cpu()
    assert relative_error(x, expected) < 1e-9


def test_unrolling_the_papers_scheme_waits_no_more_for_more_iterations():
    problem, solver, waits = small_problem("huber"), dv.DeviationGradient(), []
    for iterations in (2, 6):
        with pretend_gpu() as traffic:
            there = dv.huber_tv_problem(problem.operator, problem.y.to(DEVICE))
            run = dv.solve(there, solver, iterations, history=False, differentiable=True)
            run.objective.sum().backward()
        solver = dv.DeviationGradient()
        waits.append(traffic.waits.total())
    assert waits[1] <= waits[0]


@pytest.mark.parametrize("name", ["weighted", "SPDHG by norms", "guided PET", "subbands"])
def test_a_device_without_float64_will_do(name):
    pose, solver = RUNS[name](16)
    expected = dv.solve(pose("cpu"), solver, 3).x
    with pretend_gpu(has_float64=False):
        x = dv.solve(as_new(pose(DEVICE)), solver, 3).x.cpu()
    assert relative_error(x, expected) < 2e-3


@pytest.fixture
def with_tf32():
    before, torch.backends.cuda.matmul.fp32_precision = (
        torch.backends.cuda.matmul.fp32_precision,
        "tf32",
    )
    yield
    torch.backends.cuda.matmul.fp32_precision = before


@pytest.mark.usefixtures("with_tf32")
def test_tf32_is_for_networks_alone():
    kernel, x = torch.randn(2, 2, 3, 3), torch.randn(2, 6, 6)
    exact, seen = torch.conv2d(x, kernel), []

    def proposer(x, gradient):
        seen.append(torch.backends.cudnn.conv.fp32_precision)
        return x - gradient

    with pretend_gpu():
        kernel, there = kernel.to(DEVICE), x.to(DEVICE)
        assert relative_error(torch.conv2d(there, kernel).cpu(), exact) > 1e-5
        A = dv.as_operator(lambda v: torch.conv2d(v, kernel), input_shape=x.shape, device=DEVICE)
        assert relative_error(A(there).cpu(), exact) < 1e-6
        for K in (
            dv.GaussianBlur(6, 2.0),
            dv.Wavelet(6),
            dv.MatrixOperator(x[0]),
            dv.Mix(x[0, :, :2], (6, 6)),
        ):
            assert relative_error(K(there).cpu(), K(x)) < 1e-6
        dv.solve(dv.tikhonov_problem(A, A(there)), dv.Guarded(proposer), 1)
    assert seen == ["tf32"]
    assert torch.backends.cuda.matmul.fp32_precision == "tf32"


def test_a_family_draws_the_same_numbers_on_the_device_and_leaves_its_generator_alone():
    @as_family
    def family(_):
        return dv.tikhonov_problem(dv.Identity((4,)), torch.randn(4, device=DEVICE))

    with pretend_gpu():
        first, again, other = (family(seed).y.tolist() for seed in (3, 3, 4))
        between = [(family(3), torch.randn(4, device=DEVICE).tolist())[1] for _ in range(2)]
    assert first == again != other
    assert between[0] != between[1]


def test_a_group_for_the_device_alone_shares_views_of_tensors_on_the_cpu(tmp_path, monkeypatch):
    def all_reduce(values, _):
        assert values.device == DEVICE, "No backend type associated with device type cpu"

    dist.init_process_group("gloo", (tmp_path / "group").as_uri(), rank=0, world_size=1)
    monkeypatch.setattr(dist, "get_backend_config", lambda: "cuda:nccl")
    monkeypatch.setattr(dist, "all_reduce", all_reduce)
    monkeypatch.setattr(torch.Tensor, "cuda", lambda values: values.to(DEVICE))
    scan = dv.ParallelBeam(6, [0.0, 1.0, 2.0])
    try:
        with pretend_gpu():
            assert dv.RayTransform(scan, distributed=True).norm() == dv.RayTransform(scan).norm()
    finally:
        dist.destroy_process_group()


def test_a_constant_that_changes_is_copied_again():
    constant = torch.ones(3)
    with pretend_gpu() as traffic:
        there = torch.zeros(3, device=DEVICE)
        assert like(constant, there) is like(constant, there)
        assert like(constant.mul_(2), there).tolist() == [2, 2, 2]
    assert traffic.uploads.total() == 2


def test_the_pretended_device_refuses_what_a_gpu_does():
    with pretend_gpu():
        there = torch.randn(4, 3, dtype=torch.complex64, device=DEVICE)
        with pytest.raises(RuntimeError, match="two devices"):
            there + torch.ones(3)
        with pytest.raises(RuntimeError, match="not Hermitian"):
            torch.fft.irfftn(there)
    with pretend_gpu(has_float64=False), pytest.raises(TypeError, match="no float64"):
        torch.ones(3, device=DEVICE).double()


def test_fdk_without_a_kernel_holds_little_beside_its_volume(monkeypatch):
    monkeypatch.setattr("deviopt.tomography.projectors.volume.fdk._SAMPLED_AT_ONCE", 24**2)
    scan = dv.ConeBeam(24, [0.0, 2.0], 4, 5, 9.0, source_distance=40, detector_distance=9)
    y, large = torch.rand(scan.sinogram_shape), set()

    class Watch(TorchFunctionMode):
        def __torch_function__(self, function, _, arguments=(), options=None):
            result = function(*arguments, **options or {})
            if torch.is_tensor(result) and result.numel() >= 24**3 / 4:
                large.add(getattr(result._base, "shape", result.shape))
            return result

    with pretend_gpu() as traffic, Watch():
        x = dv.fbp(scan, y.to(DEVICE))
    assert large == {(1, 24, 24, 24)}
    assert sum(n for cause, n in traffic.launches.items() if "zeros" in cause) == 1
    assert relative_error(x.held, dv.fbp(scan, y)) < 1e-5


def test_a_training_is_tested_where_it_ran(tmp_path, monkeypatch):
    asked = []
    monkeypatch.setattr("deviopt.training.trainer.usual_device", lambda: DEVICE)
    monkeypatch.setattr("deviopt.training.trainer._placement", lambda *_: {"accelerator": "cpu"})
    monkeypatch.setattr("deviopt.training.harness._fit", lambda *_: None)
    monkeypatch.setattr("deviopt.workflow.evaluate", lambda *_, device, **__: asked.append(device))
    family = dv.WeightedCTFamily(sizes=[12], batch_size=3)
    with pretend_gpu() as traffic:
        dv.train(dv.GuardedQuasiNewton(), family, 1, output=tmp_path)
    assert asked == [DEVICE]
    assert not traffic.cpu_projections
    assert family(0).batch_shape == (3,)


def test_a_solver_that_is_named_again_follows_a_resumed_run():
    pose, _ = RUNS["subsets"](8)
    with pretend_gpu():
        first = dv.solve(problem := pose(DEVICE), "subsets-ct", 1)
        resumed = dv.solve(problem, "subsets-ct", 1, resume=first)
        assert torch.equal(
            resumed.x.cpu(), dv.solve(problem, "subsets-ct", 2, replay=False).x.cpu()
        )

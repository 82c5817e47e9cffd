"""Every solver's gradient in every input, against finite differences in float64."""

import pytest
import torch
from catalogue import PROBLEMS, N, Reading, inputs, missing_kinds, pairs, solver_named
from helpers import dense, small_problem

import deviopt as dv

ITERATIONS = 10  # past the first balancing of primal-dual steps
STEP = 1e-7
# These take their steps from a model of the operator, or their draws from its norm.
REFUSE_THE_MATRIX = {"fista, subbands", "lbfgs, fourier", "3mg", "spdhg, improved"}
REFUSE_THE_MATRIX |= {"guarded smooth", "guarded wavelet", "guarded quasi-newton"}


def loss(x):
    return (x * torch.linspace(-1, 2, x.numel(), dtype=x.dtype).view(x.shape)).sum()


def slopes(run, values, names, step=STEP):
    """Along one random direction for each input: autograd's slope, and the finite difference."""
    leaves = {name: values[name].clone().requires_grad_() for name in names}
    gradients = torch.autograd.grad(
        loss(run(values | leaves)), [*leaves.values()], materialize_grads=True
    )
    for name, gradient in zip(names, gradients, strict=True):
        direction = torch.rand_like(gradient) * values[name]
        with torch.no_grad():
            above, below = (
                loss(run(values | {name: values[name] + h * direction})) for h in (step, -step)
            )
        yield name, float((gradient * direction).sum()), float((above - below) / (2 * step))


def inputs_of(problem):
    values = Reading(inputs())
    PROBLEMS[problem](values)
    return sorted(values.read)


def test_the_list_holds_every_solver():
    assert not missing_kinds()


@pytest.mark.parametrize(("name", "problem"), pairs())
def test_unrolled_gradients_agree_or_raise(name, problem):
    solver, names = solver_named(name), inputs_of(problem)

    def run(values):
        posed = PROBLEMS[problem](values)
        # The inner iteration of TV's prox is long, and has no balancing to get past.
        is_nested = problem == "tv" and not isinstance(solver, dv.PDHG | dv.MOCCA | dv.SPDHG)
        count, wanted = 2 if is_nested else ITERATIONS, torch.is_grad_enabled()
        return dv.solve(
            posed,
            solver,
            count,
            x0=values["x0"].expand(posed.shape),
            differentiable=wanted,
            history=False,
        ).x

    if name in REFUSE_THE_MATRIX or (
        name.endswith("primal-dual") and "pet" not in problem and problem != "box"
    ):
        with pytest.raises(dv.InputError, match="differentiated"):
            list(slopes(run, inputs(), ["matrix"]))
        names.remove("matrix")
    # These magnify rounding, and CG has no kinks to step over.
    step = {"cg": 1e-3, "mocca, stable": 1e-6}.get(name, STEP)
    for wanted, ours, expected in slopes(run, inputs(), names, step):
        assert ours == pytest.approx(expected, rel=1e-4, abs=2e-6), wanted


IMPLICIT = {"huber-tv": "lbfgs", "tikhonov": "cg", "wavelet": "fista", "box": "pogm"}
IMPLICIT["q-ggmrf"] = "lbfgsb"


@pytest.mark.filterwarnings("error:The implicit")
@pytest.mark.parametrize("problem", sorted(set(PROBLEMS) - {"pet", "pet, prior"}))
def test_implicit_gradients_agree_or_raise(problem):
    if problem not in IMPLICIT:
        with pytest.raises(dv.InputError, match="exact prox"):
            dv.solve(PROBLEMS[problem](inputs()), dv.MOCCA(), differentiable="implicit")
        return
    solver = solver_named(IMPLICIT[problem])

    def run(values):
        mode = torch.is_grad_enabled() and "implicit"
        posed = PROBLEMS[problem](values)
        return dv.solve(posed, solver, 600, x0=values["x0"], tolerance=1e-12, differentiable=mode).x

    for wanted, ours, expected in slopes(run, inputs(), inputs_of(problem), step=1e-4):
        assert ours == pytest.approx(expected, rel=1e-4, abs=2e-6), wanted


@pytest.mark.filterwarnings("error:The implicit")
def test_implicit_gradients_of_a_likelihood():
    def run(values):
        problem, x = PROBLEMS["pet, prior"](values), torch.full((N, N), 40.0).double()
        mode = torch.is_grad_enabled() and "implicit"

        def slope(x):
            return sum(term.gradient(x) for term in problem.terms if term.function.has_gradient)

        for _ in range(12):  # Newton's method, since no pixel of this minimiser is at 0
            hessian = torch.autograd.functional.jacobian(slope, x, vectorize=True).view(N * N, -1)
            x = (
                (x - torch.linalg.solve(hessian, slope(x).flatten()).view(N, N))
                .detach()
                .maximum(x / 2)
            )
        return dv.solve(problem, dv.SVRG(subsets=2), 0, x0=x, differentiable=mode).x

    for wanted, ours, expected in slopes(run, inputs(), inputs_of("pet, prior"), step=1e-5):
        assert ours == pytest.approx(expected, rel=1e-4, abs=2e-6), wanted


@pytest.mark.filterwarnings("error:The implicit")
@pytest.mark.parametrize(
    "name",
    sorted({name for name, problem in pairs() if problem == "tikhonov" and name[:3] != "os-"}),
)
def test_every_solver_has_the_closed_forms_implicit_gradient(name):
    values = inputs()
    weight, D = values["weight"].requires_grad_(), torch.tensor(dense(dv.FiniteDifferences(N)))
    weighted = values["matrix"].T * values["data weights"].flatten()
    normal = weighted @ values["matrix"] + weight * D.T @ D
    exact = torch.linalg.solve(normal, weighted @ values["data"].flatten()).view(N, N)
    problem, solver = PROBLEMS["tikhonov"](values), solver_named(name)
    near = exact.detach() + 1e-7 * torch.randn(N, N)  # primal-dual solvers still start from μ = 0
    x = dv.solve(problem, solver, 1500, x0=near, tolerance=1e-8, differentiable="implicit").x
    ours, expected = (torch.autograd.grad(loss(image), weight)[0] for image in (x, exact))
    assert float(ours) == pytest.approx(float(expected), rel=1e-4)


@pytest.mark.filterwarnings("error:The implicit")
@pytest.mark.slow
def test_implicit_gradients_at_128_squared_in_constant_memory():
    scanner = dv.Scanner(128, views=64)
    y = scanner.measure(truth := torch.tensor(dv.ellipse_phantom(128, 0)), seed=0)

    def error(y, weight, delta, iterations=300, **options):
        problem = dv.huber_tv_problem(scanner.operator, y, weight, delta)
        x = dv.solve(problem, dv.LBFGS(precondition=True), iterations, history=False, **options).x
        return (x - truth).square().sum()

    def stored_and_gradients(iterations):
        leaves, stored = [torch.tensor(value, requires_grad=True) for value in (0.003, 0.02)], []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: stored.append(t.numel()) or t, lambda t: t
        ):
            value = error(y, *leaves, iterations, differentiable="implicit")
        return sum(stored), torch.autograd.grad(value, leaves)

    (short, _), (long, gradients) = stored_and_gradients(150), stored_and_gradients(300)
    assert 0 < short == long
    for gradient, (dw, dd) in zip(gradients, [(3e-6, 0), (0, 2e-5)], strict=True):
        above, below = (error(y.double(), 0.003 + s * dw, 0.02 + s * dd) for s in (1, -1))
        assert float(gradient) == pytest.approx(float(above - below) / (2 * (dw + dd)), rel=0.01)


def test_implicit_gradients_say_when_they_cannot_be_trusted():
    values = inputs()
    values["data"].requires_grad_()
    with pytest.warns(UserWarning, match="Run more iterations"):
        dv.solve(PROBLEMS["huber-tv"](values), dv.GradientDescent(), 5, differentiable="implicit")
    y = torch.ones(2, dtype=torch.float64, requires_grad=True)
    flat = dv.Problem(dv.Term(dv.LeastSquares(y), dv.MatrixOperator(torch.randn(2, 5))))
    with pytest.warns(UserWarning, match="may not be unique"):
        loss(dv.solve(flat, dv.LBFGS(), 20, differentiable="implicit").x).backward()
    with pytest.raises(dv.InputError, match="does not converge"):
        dv.solve(PROBLEMS["pet"](values), dv.OSEM(), differentiable="implicit")
    with pytest.raises(dv.InputError, match="True, False or 'implicit'"):
        dv.solve(flat, dv.LBFGS(), differentiable="implict")


def test_the_minimum_has_the_envelope_theorems_gradient():
    values = inputs()
    weight = values["weight"].requires_grad_()
    result = dv.solve(PROBLEMS["tikhonov"](values), dv.LBFGS(), 100, differentiable="implicit")
    [slope] = torch.autograd.grad(result.objective[-1], weight, retain_graph=True)
    torch.testing.assert_close(slope, dv.FiniteDifferences(N)(result.x).square().sum())
    with pytest.raises(dv.InputError, match=r"only objective\[-1]"):
        result.objective.sum().backward()


@pytest.mark.parametrize("mode", [True, "implicit"])
def test_complex_gradients(mode):
    values = {"data": torch.randn(9, dtype=torch.complex128), "weight": torch.tensor(0.7).double()}
    values["matrix"] = torch.randn(9, 4, dtype=torch.complex128)

    def run(data, weight, matrix):
        fit = dv.Term(dv.LeastSquares(data), dv.MatrixOperator(matrix))
        count = 5 if mode is True else 100
        problem = dv.Problem(fit, dv.L1(6 * weight))
        return dv.solve(
            problem, dv.FISTA(restart=True), count, differentiable=mode, history=False
        ).x

    leaves = [value.requires_grad_() for value in values.values()]
    assert torch.autograd.gradcheck(run, leaves, fast_mode=True, rtol=1e-4)


def test_one_problem_serves_while_an_optimiser_changes_its_tensors():
    values = inputs()
    leaves = [values[name].requires_grad_() for name in ("weight", "matrix")]
    problem, optimiser = PROBLEMS["huber-tv"](values), torch.optim.Adam(leaves, 0.01)
    for _ in range(2):
        loss(dv.solve(problem, dv.FISTA(), 3, differentiable=True).x).backward()
        dv.solve(problem, dv.FISTA(), 1)
        optimiser.step()
    fresh = PROBLEMS["huber-tv"]({name: value.detach() for name, value in values.items()})
    torch.testing.assert_close(dv.solve(problem, dv.FISTA(), 3).x, dv.solve(fresh, dv.FISTA(), 3).x)


@pytest.mark.parametrize(
    "make",
    [
        lambda t: dv.ParallelBeam(4, t * torch.arange(3.0)),
        lambda t: dv.ParallelBeam(4, [t, 2 * t]),
        lambda t: dv.ParallelBeam(4, [0.0], bin_width=t),
        lambda t: dv.ParallelBeam(4, [0.0], detector_offset=t),
        lambda t: dv.FanBeam(4, [0.0], source_distance=20 * t, detector_distance=9.0),
        lambda t: dv.GaussianBlur(4, t),
    ],
)
def test_what_has_no_gradient_refuses_to_be_asked_for_one(make):
    make(torch.tensor(0.5))
    with pytest.raises(dv.InputError, match="Detach it"):
        make(torch.tensor(0.5, requires_grad=True))


@pytest.mark.parametrize("name", ["lbfgs", "cg", "3mg"])
@pytest.mark.parametrize(("dtype", "batch"), [(torch.float64, ()), (torch.float32, (2,))])
def test_unrolling_far_past_convergence_keeps_the_minimisers_gradient(name, dtype, batch):
    values = {key: value.to(dtype) for key, value in inputs(batch).items()}
    weight, solver = values["weight"].requires_grad_(), solver_named(name)
    problem = PROBLEMS["tikhonov"](values)
    runs = [dv.solve(problem, solver, 200, differentiable=mode) for mode in (True, "implicit")]
    assert len(runs[0].objective) == 201
    ours, expected = (float(torch.autograd.grad(loss(run.x), weight)[0]) for run in runs)
    # In float32 the last steps' rounding scatters it: by 0.03% as a rule, and by up to 0.7%.
    assert ours == pytest.approx(expected, rel=1e-6 if dtype == torch.float64 else 2e-2)
    with pytest.warns(UserWarning, match="already the minimiser"):
        dv.solve(problem, solver, 2, x0=runs[1].x.detach(), differentiable=True)


@pytest.mark.filterwarnings("error:The implicit")
def test_an_implicit_gradient_through_wavelets_in_float32():
    gradients = []
    for dtype in (torch.float32, torch.float64):
        base, weight = small_problem("tikhonov", size=32), torch.tensor(5e-4, requires_grad=True)
        problem = dv.wavelet_problem(base.operator, base.y.to(dtype), weight, levels=3)
        x = dv.solve(
            problem, dv.FISTA(restart=True), 500, differentiable="implicit", history=False
        ).x
        gradients += torch.autograd.grad(loss(x), weight)
    torch.testing.assert_close(*gradients, rtol=1e-3, atol=0)

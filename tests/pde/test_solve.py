import math

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel
from gpytorch.means import ConstantMean, Mean
from hypothesis import given
from hypothesis import strategies as st

from mfgp_torch import InputError, ModelWarning, pde
from mfgp_torch.kernels.gibbs import AmplitudeKernel, GibbsKernel, Matern72Kernel
from tests.pde.examples import SQUARE, coarse, elliptic, elliptic_conditions, error, gaussian, wave

PRIOR = pde.Prior(gaussian())
LINE = np.linspace(0, 1, 40)


@pytest.mark.parametrize(
    ("kernel", "dim", "counts", "final"),
    [
        (gaussian(), 2, (20, 60, 200), 2e-5),
        (Matern72Kernel(), 2, (20, 80, 320), 1e-3),
        (AmplitudeKernel(GibbsKernel(2.5)), 2, (20, 80, 320), 2e-2),
        (gaussian((0.4, 0.4, 0.4)), 3, (20, 80, 320), 1e-3),
    ],
)
def test_nonlinear_elliptic_problems_converge(kernel, dim, counts, final):
    prior = pde.Prior(kernel)
    errors = [
        error(coarse(elliptic_conditions(n, dim), prior, nugget=1e-11), dim=dim) for n in counts
    ]
    assert errors[0] > 2 * errors[1] > 4 * errors[2]
    assert errors[2] < final


@pytest.mark.parametrize("robin", [0.0, 2.0])
def test_a_neumann_or_radiating_side_converges(robin):
    def flux(u, x):
        slope = math.pi * wave(x) / torch.tan(math.pi * x[:, 0] + 0.3)
        return u.d(0) - slope + robin * (u.value**4 - wave(x) ** 4)

    errors = []
    for side in (4, 8, 14):
        conditions = [
            pde.Residual(elliptic, pde.sample_interior(SQUARE, side**2)),
            pde.Residual(flux, pde.sample_boundary(SQUARE, side, [(0, 1)])),
            pde.Values(pde.sample_boundary(SQUARE, 3 * side, [(0, 0), (1, 0), (1, 1)]), wave),
        ]
        errors.append(error(coarse(conditions, PRIOR, nugget=1e-11)))
    assert errors[0] > 5 * errors[1] > 25 * errors[2]
    assert errors[2] < 2e-4


def test_a_clamped_plate_with_varying_stiffness():
    def plate(u, x):
        bending = u.d(0, 0, 0, 0) + 2 * u.d(0, 1, 0, 1) + u.d(1, 1, 1, 1)
        return (1 + x[:, 0]) * (bending - 4 * math.pi**4 * wave(x))

    def clamped(s):
        def slope(u, x):
            return u.d(s) - math.pi * wave(x) / torch.tan(math.pi * x[:, s] + 0.3)

        return pde.Residual(slope, pde.sample_boundary(SQUARE, 24, [(s, 0), (s, 1)]))

    inside, edge = elliptic_conditions(150)
    conditions = [pde.Residual(plate, inside.points), edge, clamped(0), clamped(1)]
    solution = pde.solve(conditions, pde.Prior(gaussian((0.4, 0.4))), nugget=1e-11)
    assert solution.steps == 1
    assert error(solution) < 1e-4


def test_a_linear_problem_matches_the_dense_formula():
    length, inside, known, X = 0.3, LINE[2::6], np.array([0.0, 0.4, 1.0]), LINE[1::5]
    values, noise = np.array([1.0, 0.2, -1.0]), np.array([0.0, 0.01, 0.0])

    def k(a, b, order):
        r = (a[:, None] - b) / length
        hermite = {0: 1, 2: r**2 - 1, 4: r**4 - 6 * r**2 + 3}[order]
        return 2 * hermite * np.exp(-(r**2) / 2) / length**order

    def mixed(a):
        return k(a, inside, 2) + inside * k(a, inside, 0)

    top = k(inside, inside, 4) + inside * k(inside, inside, 2) + inside[:, None] * mixed(inside)
    K = np.block([[top, mixed(known).T], [mixed(known), k(known, known, 0)]])
    K += np.diag(1e-6 * K.diagonal() + np.r_[0 * inside, noise])
    cross = np.hstack([mixed(X), k(X, known, 0)])
    conditions = [
        pde.Residual(lambda u, x: u.d(0, 0) + x[:, 0] * u.value - 3, inside),
        pde.Values(known, values, noise),
    ]
    mean, variance = pde.solve(conditions, pde.Prior(gaussian([length], 2.0)), nugget=1e-6).predict(
        X
    )
    np.testing.assert_allclose(mean, cross @ np.linalg.solve(K, np.r_[3 + 0 * inside, values]))
    np.testing.assert_allclose(variance, 2 - (cross * np.linalg.solve(K, cross.T).T).sum(1), 1e-6)


@pytest.mark.parametrize("calibrate", [False, True])
@pytest.mark.parametrize("kernel", [gaussian((0.05, 2.0)), MaternKernel(2.5), GibbsKernel()])
def test_proposition_1_an_exact_mean_is_returned_whatever_the_kernel(kernel, calibrate):
    class Exact(Mean):
        def forward(self, x):
            return wave(x)

    def advection(u, x):
        angle = math.pi * x + 0.3
        forcing = math.pi * wave(x) * (1 / angle[:, 0].tan() + x[:, 1] / angle[:, 1].tan())
        return u.d(0) + x[:, 1] * u.d(1) - 0.02 * (u.d(1, 1) + math.pi**2 * wave(x)) - forcing

    inside, edge = elliptic_conditions(12)
    for equation in (advection, elliptic):
        conditions = [pde.Residual(equation, inside.points), edge]
        assert error(pde.solve(conditions, pde.Prior(kernel, Exact(), calibrate))) < 1e-10
    assert error(coarse(conditions, pde.Prior(kernel))) > 1e-3


def test_damping_rescues_an_equation_on_which_newton_diverges():
    def saturating(u, x):
        return torch.atan(u.value - 5 - x[:, 0])

    solution = pde.solve([pde.Residual(saturating, LINE)], pde.Prior(gaussian([0.5])))
    assert error(solution, lambda x: 5 + x[:, 0], dim=1) < 1e-2


def test_the_initial_guess_selects_a_branch_of_the_bratu_problem():
    bratu = pde.Residual(lambda u, x: u.d(0, 0) + u.value.exp(), np.linspace(0, 1, 80))
    conditions, prior = [bratu, pde.Values([0.0, 1.0], 0.0)], pde.Prior(gaussian([0.12]))
    lower = pde.solve(conditions, prior)
    upper = pde.solve(conditions, prior, initial=lambda x: 4 * torch.sin(math.pi * x))
    assert float(lower.predict([0.5])[0]) == pytest.approx(0.14054, abs=1e-3)
    assert float(upper.predict([0.5])[0]) == pytest.approx(4.0915, abs=1e-2)
    assert float(upper.with_data([0.5], [4.0915]).predict([0.25])[0]) > 2


@given(st.sampled_from([1e-9, 1.0, 1e9]), st.sampled_from([1e-12, 1e12]), st.booleans())
def test_results_do_not_depend_on_units(size, weight, calibrate):
    def run(stretch, size, offset, weight):
        inside, edge = elliptic_conditions(30)
        stretch = torch.tensor(stretch, dtype=torch.float64)

        def equation(u, x):
            def lookup(inputs):
                return (u.d(*inputs) * stretch[list(inputs)].prod() - offset * (not inputs)) / size

            return weight * elliptic(pde.Field(lookup), x / stretch)

        mean = ConstantMean().double()
        mean.constant = torch.tensor(offset, dtype=torch.float64)
        conditions = [
            pde.Residual(equation, inside.points * stretch),
            pde.Values(edge.points * stretch, offset + size * edge.values, 1e-4 * size**2),
        ]
        prior = pde.Prior(gaussian((0.3 * stretch).tolist(), size**2), mean, calibrate)
        mean, variance = pde.solve(conditions, prior).predict(inside.points[:5] * 0.9 * stretch)
        return (mean - offset) / size, variance / size**2

    expected = run([1.0, 1.0], 1.0, 0.0, 1.0)
    torch.testing.assert_close(
        run([2e-9, 1e6], size, 1e6 * size, weight), expected, rtol=1e-4, atol=0
    )


@pytest.mark.parametrize("variance", [1e-6, 1e3])
def test_calibration_recovers_the_variance_from_noisy_values(variance):
    rng, X = np.random.default_rng(0), pde.sample_interior(SQUARE, 300)
    truth = pde.Prior(gaussian((0.1, 0.1), 4.0)).covariance(X, X) + 0.25 * torch.eye(300)
    y = torch.linalg.cholesky(truth) @ torch.as_tensor(rng.normal(size=300))
    prior = pde.Prior(gaussian((0.1, 0.1), variance), calibrate=True)
    assert 2.5 < variance * pde.solve([pde.Values(X, y, 0.25)], prior).scale < 6


def test_the_report_gives_the_true_residuals():
    inside, edge = conditions = elliptic_conditions()
    solution = pde.solve(conditions, PRIOR)
    field = pde.Field(lambda inputs: solution.predict_derivative(inside.points, *inputs)[0])
    misses = [elliptic(field, inside.points), solution.predict(edge.points)[0] - edge.values]
    assert solution.residuals == pytest.approx(
        [float(m.square().mean().sqrt()) for m in misses], rel=1e-4
    )
    assert solution.converged and 1 < solution.steps < 8 and 0 < solution.residual < 1e-3


@pytest.mark.parametrize(
    ("conditions", "options", "message"),
    [
        (elliptic_conditions(), {"max_steps": 1}, "Raise max_steps"),
        ([pde.Residual(lambda u, x: u.value**2 + 1, SQUARE)], {}, "cannot all be met"),
        ([pde.Residual(lambda u, x: (u.value - 1) ** 2 + 1, SQUARE)], {}, "not converged"),
        ([pde.Values(SQUARE, 0.0), pde.Values(SQUARE, 1.0)], {}, "agree with each other"),
    ],
)
def test_failure_to_converge_is_announced(conditions, options, message):
    with pytest.warns(ModelWarning, match=message):
        assert not pde.solve(conditions, PRIOR, **options).converged


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda u, x: u.d(2), "names no input"),
        (lambda u, x: u.d(0, 0, 0, 0, 0), "exceeds order 4"),
        (lambda u, x: u.d(0, 0, 1), "too rough"),
        (lambda u, x: u.value - x[:, :1], r"returned \(2, 2\)"),
        (lambda u, x: x[:, 0], "never reads u"),
        (lambda u, x: u.value.detach(), "not differentiable"),
        (lambda u, x: u.value - u.value.mean(), "mixes different points"),
        (lambda u, x: u.value - 1 / (1 - x[:, 0]), "Condition 0 .* row 1"),
        (lambda u, x: u.d(0) if u.value.any() else u.value - 1, "only in some calls"),
    ],
)
def test_bad_residual_functions_are_explained(function, message):
    with pytest.raises(InputError, match=message):
        pde.solve([pde.Residual(function, SQUARE)], pde.Prior(MaternKernel(2.5)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pde.Values(SQUARE, [0.0, math.nan]), "row 1"),
        (lambda: pde.Values(SQUARE, [0.0, 1.0, 2.0]), "3 rows for 2 points"),
        (lambda: pde.Values(SQUARE, 0.0, [0.0, -1.0]), "negative in row 1"),
        (lambda: pde.Values([0.0, 1.0, 0.0], [1.0, 2.0, 3.0]), "Rows 0 and 2"),
        (lambda: pde.Values(np.empty((0, 2)), 0.0), "empty"),
        (lambda: pde.Residual(SQUARE, elliptic), "not callable"),
        (lambda: pde.solve([], PRIOR), "empty"),
        (lambda: pde.solve([elliptic], PRIOR), "Condition 0 is a function"),
        (lambda: pde.solve([pde.Values(SQUARE, 0.0), pde.Values(LINE, 0.0)], PRIOR), "1 inputs"),
        (lambda: pde.solve(elliptic_conditions(), gaussian()), "pde.Prior"),
        (lambda: pde.solve(elliptic_conditions(), PRIOR, nugget=0), "nugget"),
        (lambda: pde.solve(elliptic_conditions(100_000), PRIOR), "raise max_points"),
    ],
)
def test_bad_arguments_are_explained(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_input_types_order_and_repeated_points_do_not_matter():
    inside, edge = elliptic_conditions()
    points = inside.points.numpy()[::-1]
    points.flags.writeable = False

    def in_place(u, x):
        result = elliptic(u, x).unsqueeze(-1)
        x += 1
        return result

    others = [
        pde.Values(edge.points.tolist(), edge.values[:, None]),
        pde.Residual(in_place, points),
    ]
    expected = pde.solve([inside, edge], PRIOR).predict(SQUARE)
    torch.testing.assert_close(pde.solve(others, PRIOR).predict(SQUARE), expected)
    twins = [pde.Residual(elliptic, inside.points + 1e-12), inside, edge, edge]
    assert error(pde.solve(twins, PRIOR)) < 2 * error(pde.solve([inside, edge], PRIOR))


def test_samples_lie_inside_and_on_the_chosen_faces():
    box = torch.tensor([[0.1, -1e6, 2.0], [0.7, 1e6, 3.0]], dtype=torch.float64)
    inside, edge = pde.sample_interior(box, 50), pde.sample_boundary(box, 11, [(0, 1), (2, 0)])
    assert inside.shape == (50, 3) and ((box[0] < inside) & (inside < box[1])).all()
    assert (edge[:6, 0] == 0.7).all() and (edge[6:, 2] == 2).all() and len(edge) == 11
    assert torch.equal(inside, pde.sample_interior(box, 50))
    assert not torch.equal(inside, pde.sample_interior(box, 50, seed=1))
    assert pde.sample_boundary([2.0, 3.0], 10).tolist() == [[2.0], [3.0]]
    with pytest.raises(InputError, match="faces"):
        pde.sample_boundary(box, 5, [(3, 0)])
    with pytest.raises(InputError, match="bounds"):
        pde.sample_interior(box.flip(0), 5)

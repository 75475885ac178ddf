import pickle

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel
from gpytorch.means import ZeroMean
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from mfgp_torch import CoKriging, InputError, SparseCoKriging, stack_levels
from mfgp_torch.metrics import coverage, rrms
from mfgp_torch.priors.moments import PriorMoments
from mfgp_torch.solvers.process import Observations
from mfgp_torch.solvers.sparse import SparseProcess
from tests.models.builders import Units, points, simulator, truth, without_learning

TEST = points(200, 99)

pytestmark = pytest.mark.filterwarnings("ignore:The model has not been fitted")


def data(*counts, noise=0.02, seed=0):
    """The last count is that of the truth."""
    inputs = [points(count, seed + level) for level, count in enumerate(counts)]
    values = [simulator(x, level) for level, x in enumerate(inputs[:-1])] + [truth(inputs[-1])]
    X, Y = stack_levels(zip(inputs, values, strict=True))
    return X, Y + torch.as_tensor(np.random.default_rng(seed).normal(0, noise, Y.shape))


def assert_same(a, b, tolerance=1e-7):
    assert_close((a[0], a[1].sqrt()), (b[0], b[1].sqrt()), rtol=0, atol=tolerance)


@given(st.integers(0, 99), st.integers(2, 3), st.sampled_from(["constant", "linear"]))
def test_every_point_a_base_point_is_exact(seed, levels, form):
    X, Y = data(*[25, 12, 6][-levels:], seed=seed)
    options = {"train_Yvar": 1e-4 + 1e-2 * points(len(X), seed)[:, 0], "trend": form, "rho": form}
    exact = CoKriging(X, Y, **options)
    mixed = X[:: len(X) // 5] * torch.tensor([0.9, 0.9, 1.0])
    expected = exact.posterior(mixed).distribution
    for choice in ("pivoted", X):
        sparse = SparseCoKriging(X, Y, inducing_points=choice, **options)
        assert_same(sparse.predict(TEST), exact.predict(TEST))
        assert_close(
            sparse.posterior(mixed).distribution.covariance_matrix, expected.covariance_matrix
        )


def test_exact_data_with_every_point_a_base_point():
    X, Y = data(40, 8, noise=0)
    expected = CoKriging(X, Y, noise=0).predict(TEST)
    assert_same(SparseCoKriging(X, Y, noise=0, inducing_points=X).predict(TEST), expected, 1e-5)


def test_the_papers_method_is_its_equations_6_and_7():
    X, Y = data(60, 5)
    model = SparseCoKriging(
        X, Y, num_inducing=9, method="paper", noise=[0.01, 0.002], mean_module=ZeroMean()
    )
    Z, test = model.inducing_points, torch.nn.functional.pad(TEST, (0, 1), value=1)
    K11, K1, K1_test = (model.covar_module(A, Z).numpy() for A in (Z, X, test))
    weights = np.where(X[:, -1] == 0, 1 / 0.01, 1 / 0.002)
    middle = np.linalg.inv(K11 + K1.T * weights @ K1)
    expected = (
        K1_test @ middle @ K1.T @ (weights * Y[:, 0].numpy()),
        (K1_test @ middle * K1_test).sum(1),
    )
    assert len(Z) == 9 + 5
    assert_same(model.predict(TEST), [torch.as_tensor(each) for each in expected])


def test_the_corrected_method_matches_a_dense_formula():
    X, Y = data(60, 5)
    model = SparseCoKriging(X, Y, num_inducing=9, noise=0.01, mean_module=ZeroMean())
    everything = torch.cat(
        [X, torch.nn.functional.pad(TEST, (0, 1), value=1), model.inducing_points[:9]]
    )
    K = model.covar_module(everything).numpy().copy()
    Q = K[:, -9:] @ np.linalg.solve(K[-9:, -9:], K[-9:])
    left = np.diag(K - Q)[:60].mean()
    K[:60], K[:, :60] = Q[:60], Q[:, :60]
    observed = K[:65, :65] + np.diag(0.01 + left * (np.arange(65) < 60))
    gain = np.linalg.solve(observed, K[:65, 65:-9]).T
    expected = gain @ Y[:, 0].numpy(), np.diag(K[65:-9, 65:-9] - gain @ K[:65, 65:-9]).copy()
    assert_same(model.predict(TEST), [torch.as_tensor(each) for each in expected])


def test_only_the_corrected_variance_survives_far_away():
    X, Y = data(100, 8)
    far = [[50.0, 50.0]]
    paper = SparseCoKriging(X, Y, num_inducing=20, method="paper").fit()
    assert paper.predict(far)[1] < 1e-6
    assert SparseCoKriging(X, Y, num_inducing=20).fit().predict(far)[1] > 0.1 * Y.var()


@pytest.mark.parametrize("choice", ["pivoted", "random", points(30, 7)])
def test_base_points_and_scarce_rows(choice):
    X, Y = data(400, 40)
    model = SparseCoKriging(X, Y, num_inducing=30, inducing_points=choice)
    Z = model.inducing_points
    assert Z[:, -1].tolist() == [0] * 30 + [1] * 40 and len(Z.unique(dim=0)) == 70
    if isinstance(choice, str):
        assert (Z[:, None] == X).all(-1).any(-1).all()
    else:
        assert torch.equal(Z[:30, :2], choice)


def test_pivots_find_a_thinly_sampled_region():
    x = torch.cat([0.05 * points(20_000, 0), points(10, 1)])
    X, Y = stack_levels([(x, simulator(x, 0)), (x[:3], truth(x[:3]))])
    Z = SparseCoKriging(X, Y, num_inducing=40).inducing_points
    assert (Z[:, :2].amax(-1) > 0.05).sum() >= 9


def test_pivots_stop_at_the_rank_of_repeated_points():
    X, Y = data(7, 3)
    X, Y = torch.cat([X[:7].repeat(30, 1), X[7:]]), torch.cat([Y[:7].repeat(30, 1), Y[7:]])
    model = SparseCoKriging(X, Y, num_inducing=50, noise=0.01)
    assert len(model.inducing_points) == 10
    assert_same(model.predict(TEST), CoKriging(X, Y, noise=0.01).predict(TEST))


def test_several_large_levels_converge_to_the_exact_posterior():
    X, Y = data(1200, 1100, 8)
    exact = CoKriging(X, Y, fit_size=100, covar_module=RBFKernel(ard_num_dims=2), average=False)
    exact.fit()
    errors = []
    for count in (8, 25, 150):
        model = SparseCoKriging(X, Y, num_inducing=count, covar_module=exact.covar_module)
        model.likelihood.noise = exact.likelihood.noise.detach()
        errors.append(rrms(model.predict(TEST)[0], exact.predict(TEST)[0]))
    assert errors[0] > errors[1] > errors[2] and errors[2] < 1e-4


@pytest.mark.statistical
@pytest.mark.parametrize(("noise", "limit"), [(0.0, 1e-3), (0.05, 0.1)])
def test_fits_a_large_sample_in_any_units_and_order(noise, limit):
    X, Y = data(3000, 25, noise=noise)
    options = {"num_inducing": 100, "fit_size": 150, "noise": None if noise else 0}
    expected = SparseCoKriging(X, Y, **options).fit().predict(TEST)
    assert rrms(expected[0], truth(TEST)) < limit
    assert coverage(*expected, truth(TEST)) > 0.8
    units = Units((2e-9, 1e6), (0.0, 1e6), 1e-9)
    X[:, :2] = units.x(X[:, :2])
    model = SparseCoKriging(X.flip(0), units.y(Y).flip(0), **options).fit()
    mean, variance = model.predict(units.x(TEST))
    assert_same((mean * 1e9, variance * 1e18), expected, 1e-4)


@pytest.mark.parametrize("flaw", ["constant input", "constant output", "collinear", "close"])
def test_degenerate_data(flaw):
    X, Y = data(300, 6, noise=0)
    if flaw == "constant output":
        Y[:] = 3.0
    elif flaw == "close":
        X[1:150, :2], Y[1:150] = X[0, :2] + 1e-12 * X[1:150, :2], Y[0]
    else:
        X[:, 1] = 2 * X[:, 0] * (flaw == "collinear")
    mean, variance = SparseCoKriging(X, Y, num_inducing=40, fit_size=60).fit().predict(X[-6:, :2])
    assert (variance > 0).all() and ((mean - Y[-6:, 0]).abs() < 1e-6 + 4 * variance.sqrt()).all()


class Sizes(TorchDispatchMode):
    """Records the most elements in any tensor made."""

    largest = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.largest = max(self.largest, result.numel())
        return result


def test_rows_stream_once_per_fit_and_never_for_conditioning(monkeypatch):
    passes, summarising = [], SparseProcess.summarising

    def counted(self, rows, *args):
        passes.append(len(rows.y))
        return summarising(self, rows, *args)

    monkeypatch.setattr(SparseProcess, "summarising", counted)
    model = SparseCoKriging(*data(100_000, 10), num_inducing=60, fit_size=50)
    with Sizes() as sizes:
        model.fit()
    assert sizes.largest < 100_000 * 60 / 4
    new = torch.nn.functional.pad(TEST[:2], (0, 1), value=1)
    conditioned = model.condition_on_observations(new, truth(new)[:, None], noise=0 * new[:, :1])
    assert_close(conditioned.predict(TEST[:2])[0], truth(new))
    assert [count for count in passes if count > 1000] == [100_000]
    assert_same(pickle.loads(pickle.dumps(model)).predict(TEST), model.predict(TEST), 1e-9)


def test_the_streamed_likelihood_and_its_gradient_are_those_of_the_dense_matrix(monkeypatch):
    monkeypatch.setattr("mfgp_torch.solvers.sparse.chunk_rows", lambda width: 128)
    X, Y = data(600, 3)
    X, y, kernel = X[:600, :2], Y[:600, 0], MaternKernel().double()
    noise, Z = 0.01 + X[:, 0], X[:100]
    process = SparseProcess(PriorMoments(ZeroMean(), kernel, frozen=False))
    streamed = process.summarising(Observations(X, y, noise), Z, count_misfit=False)[1]
    cross = kernel(X, Z).to_dense()
    covariance = cross @ torch.linalg.solve(kernel(Z).to_dense(), cross.T) + noise.diag()
    dense = -(y @ torch.linalg.solve(covariance, y) + covariance.logdet()) / 2
    assert_close(streamed, dense)
    gradients = (torch.autograd.grad(each, kernel.raw_lengthscale) for each in (streamed, dense))
    assert_close(*gradients, rtol=1e-5, atol=0)


@pytest.mark.statistical
def test_refinement_learns_from_every_row():
    X, Y = data(1500, 1100, 12, noise=0.1, seed=1)
    options = {"num_inducing": 30, "fit_size": 50}
    rough = SparseCoKriging(X, Y, **options).fit().likelihood.noise[:2]
    refined = SparseCoKriging(X, Y, refine=12, **options).fit().likelihood.noise[:2]
    assert (refined / 0.01 - 1).abs().max() < (rough / 0.01 - 1).abs().max() / 2


def test_few_base_points_get_hyperparameters_of_their_own():
    x, test = torch.as_tensor(np.random.default_rng(0).random((2000, 4))).split(1500)

    def wave(x):
        return torch.cos(7 * x).sum(-1)

    errors = []
    for refine in (0, None):
        model = SparseCoKriging(
            *stack_levels([(x, wave(x))]), num_inducing=80, fit_size=100, refine=refine
        )
        with without_learning():
            errors.append(rrms(model.fit().predict(test)[0], wave(test)))
    assert errors[1] < errors[0] / 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_inducing": 0}, "num_inducing is 0"),
        ({"num_inducing": 2.5}, "num_inducing is 2.5"),
        ({"refine": -1}, "refine is -1"),
        ({"method": "fitc"}, "method is 'fitc'"),
        ({"client": "local"}, "client is 'local'"),
        ({"inducing_points": "kmeans"}, "one of .'pivoted', 'random'"),
        ({"inducing_points": torch.ones(4, 5)}, r"shape \(4, 5\); pass m x 2"),
        ({"inducing_points": [[0, 0, 0], [0, 0, 2]]}, "inducing_points holds 2 in row 1"),
        ({"inducing_points": [[0, 0], [0, np.nan]]}, "inducing_points holds NaN .* row 1"),
        ({"max_rows": 10, "method": "corrected"}, "Lower num_inducing"),
        ({"num_neighbours": 0}, "num_neighbours is 0"),
        ({"num_neighbours": 5, "method": "paper"}, "uses no neighbours"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        SparseCoKriging(*data(20, 4), **options)

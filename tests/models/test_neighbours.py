import pickle
from unittest import mock

import numpy as np
import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.means import ZeroMean
from gpytorch.mlls import ExactMarginalLogLikelihood
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter
from torch.testing import assert_close

import mfgp_torch as mf
from mfgp_torch import CoKriging, InputError, Kriging, SparseCoKriging, stack_levels
from mfgp_torch.kernels.two_scale import ROUGHEST, TwoScaleKernel
from mfgp_torch.metrics import coverage, rrms
from mfgp_torch.operators import NystromLinearOperator
from mfgp_torch.priors.moments import PriorMoments
from mfgp_torch.solvers.nearest import NearestRows
from mfgp_torch.solvers.neighbours import NeighbourLikelihood
from mfgp_torch.solvers.plan import Plan, choose
from mfgp_torch.solvers.process import Observations
from mfgp_torch.solvers.workers import HERE
from tests.models.builders import points, truth
from tests.models.test_sparse import TEST, Sizes, assert_same, data

pytestmark = pytest.mark.filterwarnings("ignore:The model has not been fitted")


def rough(x, length=0.05):
    """A Matern-1 field of unit variance."""
    random = np.random.default_rng(0)
    edges = np.geomspace(1e-2, 1e2, 201)
    angle, phase = torch.as_tensor(random.uniform(0, 2 * np.pi, (2, 200)))
    frequency = torch.stack([angle.cos(), angle.sin()]) * torch.as_tensor(edges[1:] / length)
    return (x @ frequency + phase).cos() @ torch.as_tensor(-2 * np.diff(1 / (1 + edges**2))).sqrt()


def top(x):
    return 1.5 * rough(x) + x[:, 0]


def rough_data(count, seed=0):
    x, high = points(count, seed), points(20, seed + 1)
    noise = torch.as_tensor(np.random.default_rng(seed).normal(0, 0.02, count))
    return stack_levels([(x, rough(x) + noise), (high, top(high))])


def matern(length):
    kernel = ScaleKernel(MaternKernel(1.5, ard_num_dims=2)).double()
    kernel.base_kernel.lengthscale = torch.as_tensor(length, dtype=torch.float64)
    return kernel


def local(**options):
    """A model with hand-set hyperparameters, and enough rows for its taper to act."""
    options = {"num_neighbours": 10, "noise": [4e-4, 1e-4], **options}
    return SparseCoKriging(*rough_data(3000), covar_module=[matern(0.06), matern(1.0)], **options)


def at_top(x):
    return torch.nn.functional.pad(x, (0, 1), value=1)


@pytest.fixture(scope="module")
def fitted():
    return SparseCoKriging(*rough_data(3000), fit_size=100, max_rows=200).fit()


@settings(max_examples=6)
@given(st.integers(0, 99), st.sampled_from([None, 5]), st.sampled_from(["constant", "linear"]))
def test_every_point_a_neighbour_is_exact(seed, base_points, form):
    X, Y = data(25, 12, 6, seed=seed)
    options = {"train_Yvar": 1e-4 + 1e-2 * points(len(X), seed)[:, 0], "trend": form, "rho": form}
    mixed = X[::5] * torch.tensor([0.9, 0.9, 1.0])
    expected = CoKriging(X, Y, **options).posterior(mixed).distribution
    for levels in (1, 2, 3):
        model = SparseCoKriging(X, Y, num_neighbours=25, num_inducing=base_points, **options)
        with mock.patch.object(type(model._solver), "num_approximated", return_value=levels):
            assert model.process.below.nearest.levels[-1].stop == (25, 37, 43)[levels - 1]
        found = model.posterior(mixed).distribution
        assert_close(found.mean, expected.mean)
        assert_close(found.covariance_matrix, expected.covariance_matrix)


def test_it_is_kriging_on_the_nearest_rows_in_length_scaled_inputs():
    x, lengths = points(300, 0), torch.tensor([0.1, 2.0], dtype=torch.float64)
    y, kernel, test = truth(x), matern(lengths), TEST[:20]
    model = Kriging(x, y, covar_module=kernel, mean_module=ZeroMean(), noise=0.01, num_neighbours=6)
    nearest = model.process.below.nearest
    near = torch.cdist(nearest.X, x).argmin(-1)[nearest.around(test)]
    exact = torch.cdist(test / lengths, x / lengths).topk(6, largest=False).indices
    assert (near[:, :, None] == exact[:, None]).any(-1).double().mean() > 0.9
    K = kernel(torch.cat([test, x])).numpy() + np.diag([0] * 20 + [0.01] * 300)
    errors = np.eye(20, 320)
    for row, own in enumerate(20 + near.numpy()):
        errors[row, own] = -np.linalg.solve(K[np.ix_(own, own)], K[own, row])
    posterior = model.posterior(test).distribution
    assert_close(posterior.mean.numpy(), -errors[:, 20:] @ y.numpy())
    assert_close(posterior.covariance_matrix.numpy(), errors @ K @ errors.T)


@pytest.mark.parametrize("count", [4, 80])
def test_the_likelihood_and_its_gradient_are_those_of_the_conditionals(count):
    x, kernel = points(80, 0), matern([0.3, 0.5])
    y, noise = truth(x), torch.full((80,), 0.01, dtype=torch.float64, requires_grad=True)
    nearest = NearestRows(PriorMoments(ZeroMean(), kernel), x, None, count)
    value = NeighbourLikelihood(nearest, 80, HERE)(ZeroMean(), kernel, Observations(x, y, noise))
    K, z, expected = kernel(x).to_dense() + noise.diag(), nearest.metrics[0](x), 0
    for row in range(80):
        own = (z[:row] - z[row]).norm(dim=-1).argsort()[:count]
        gain = torch.linalg.solve(K[own][:, own], K[own, row])
        variance = K[row, row] - gain @ K[own, row]
        expected -= ((y[row] - gain @ y[own]) ** 2 / variance + variance.log()) / 2
    assert_close(value, expected)
    inputs = [noise, *kernel.parameters()]
    assert_close(
        *(torch.autograd.grad(each, inputs) for each in (value, expected)), rtol=1e-6, atol=1e-6
    )


@pytest.mark.parametrize("base_points", [None, 20])
def test_the_posterior_is_joint_positive_and_differentiable(base_points):
    model = local(num_inducing=base_points)
    line = torch.linspace(0.3, 0.5, 150, dtype=torch.float64)[:, None].repeat(1, 2)
    X = at_top(torch.cat([line, TEST[:100]]))
    covariance = model.posterior(X).distribution.covariance_matrix
    assert torch.linalg.eigvalsh(covariance)[0] > -1e-12
    assert_close(covariance.diagonal(), model.predict(X[:, :2])[1])
    assert (covariance.diagonal(1) / covariance.diagonal()[1:])[:149].median() > 0.9
    batch = model.posterior(X[:6].view(2, 3, 3)).distribution.covariance_matrix
    assert_close(batch[1], covariance[3:6, 3:6])

    def moments(x):
        posterior = model.posterior(at_top(x)).distribution
        return posterior.mean, posterior.covariance_matrix

    assert torch.autograd.gradcheck(moments, line[:6:3].clone().requires_grad_(), eps=1e-7)


def test_scarce_and_conditioned_rows_are_exact():
    model, new = local(noise=[4e-4, 0]), at_top(TEST[:2])
    X, Y = rough_data(3000)
    assert_close(model.predict(X[-20:, :2])[0], Y[-20:, 0])
    conditioned = model.condition_on_observations(new, top(new[:, :2])[:, None])
    mean, variance = conditioned.predict(TEST[:2] + 1e-5)
    assert_close(mean, top(TEST[:2]), atol=5e-3, rtol=0)
    assert (variance < 1e-2 * model.predict(TEST[:2])[1]).all()
    candidates = at_top(TEST[2:8]).view(3, 2, 3).requires_grad_()
    value = qLogNoisyExpectedImprovement(conditioned, X[-20:])(candidates)
    assert torch.autograd.grad(value.sum(), candidates)[0].isfinite().all()


@pytest.mark.statistical
def test_a_rough_field_gets_neighbours_and_its_error_keeps_falling(fitted):
    assert fitted.solver.num_neighbours and "nearest neighbours" in fitted.summary()
    test = points(1000, 99)
    mean, variance = fitted.predict(test)
    assert rrms(mean, top(test)) < 0.25 and 0.88 < coverage(mean, variance, top(test)) < 0.99
    assert abs(fitted.rho.item() - 1.5) < 0.25
    larger = SparseCoKriging(
        *rough_data(30_000), covar_module=fitted.covar_module, num_neighbours=30
    )
    larger.likelihood.noise = fitted.likelihood.noise.detach()
    assert (
        rrms(larger.predict(test, 0)[0], rough(test))
        < rrms(fitted.predict(test, 0)[0], rough(test)) / 2
    )


def test_the_choice_and_the_second_scale_are_kept(fitted, tmp_path):
    expected, file = fitted.predict(TEST), tmp_path / "model.pt"
    assert fitted.covar_module.kernels[0].base_kernel.raw_share > -12
    mf.save(fitted, file)
    X, Y = rough_data(3000)
    fresh = SparseCoKriging(X.flip(0), Y.flip(0), fit_size=100, max_rows=200)
    fresh.load_state_dict(fitted.state_dict())
    for copy in (mf.load(file), pickle.loads(pickle.dumps(fitted)), fresh):
        assert copy.solver == fitted.solver
        assert_same(copy.predict(TEST), expected)
    new = ("plan", "raw_share", "raw_ratio")
    fresh.load_state_dict({k: v for k, v in fitted.state_dict().items() if not k.endswith(new)})
    assert fresh.covar_module.kernels[0].base_kernel.raw_share.sigmoid() < 1e-15


def test_two_scales_are_a_sum_of_two_blends():
    kernel, parts = TwoScaleKernel(ard_num_dims=2).double(), []
    kernel.raw_ratio.data += torch.tensor([1.0, -2.0])
    kernel.raw_share.data.fill_(np.log(3))
    for logs in ([0.0, 0.0], [1.0, -2.0]):
        parts.append(mf.kernels.BlendKernel(ard_num_dims=2).double())
        parts[-1].raw_lengthscale.data += torch.tensor(logs)
    expected = 0.25 * parts[0](TEST).to_dense() + 0.75 * parts[1](TEST).to_dense()
    assert_close(kernel(TEST).to_dense(), expected)


def test_the_roughest_second_scale_is_exponential():
    kernel, x = TwoScaleKernel(ard_num_dims=2).double(), (TEST + 1e6).requires_grad_()
    kernel.raw_ratio.data.fill_(np.log(4))
    kernel.raw_share.data.fill_(np.log(3))
    kernel.raw_roughness.data.fill_(ROUGHEST)
    r = (TEST[:, None] - TEST).norm(dim=-1)
    expected = 0.25 * (1 + 3**0.5 * r) * (-(3**0.5) * r).exp() + 0.75 * (-r / 4).exp()
    assert_close(matrix := kernel(x).to_dense(), expected, atol=1e-9, rtol=0)
    assert_close(kernel(x, x.roll(1, 0), diag=True), expected.roll(1, 1).diagonal())
    assert torch.autograd.grad(matrix.sum(), x)[0].isfinite().all()


@pytest.mark.parametrize("integrals", [1, 2])
def test_only_a_path_without_a_derivative_gets_the_exponential(integrals, tmp_path):
    random = np.random.default_rng(0)
    y = random.normal(size=30_000)
    for _ in range(integrals):
        y = lfilter([1], [1, -0.998], y)
    rows, new = np.split(random.permutation(len(y))[:2500], [2000])
    model = Kriging(rows, y[rows], num_neighbours=9, fit_size=200).fit()
    assert model.covar_module.base_kernel.exponential == (integrals == 1)
    mean, variance = model.predict(new, observation_noise=True)
    assert 0.92 < coverage(mean, variance, y[new]) < 0.98
    # Straight lines are all but the best prediction of a random walk.
    lines = np.interp(new, np.sort(rows), y[np.sort(rows)])
    assert rrms(mean, y[new]) < 1.02 * rrms(lines, y[new])
    mf.save(model, tmp_path / "model.pt")
    assert_same(mf.load(tmp_path / "model.pt").predict(new), model.predict(new))
    grown = model.with_data(new[:50], y[new[:50]])
    assert grown.covar_module.base_kernel.exponential == (integrals == 1)


def test_noisy_smooth_data_get_base_points():
    x = points(3000, 0)
    y = truth(x) + torch.as_tensor(np.random.default_rng(0).normal(0, 0.3, 3000))
    model = Kriging(x, y, max_rows=100, fit_size=100).fit()
    assert model.solver == (100, 0) and rrms(model.predict(TEST)[0], truth(TEST)) < 0.06
    assert str(Kriging(x[:50], y[:50]).solver) == "exact"


@pytest.mark.parametrize(
    ("error", "rows", "expected"),
    [
        (lambda plan: 1e-3, 10**4, (1000, 0)),
        (lambda plan: 1 / plan.num_inducing if not plan.num_neighbours else 1, 10**4, (4000, 0)),
        (lambda plan: 1 / plan.num_inducing if not plan.num_neighbours else 1, 10**6, (1000, 0)),
        (lambda plan: 0.01 if plan.num_neighbours else 0.5, 10**4, (0, 30)),
        (lambda plan: 1 / (plan.num_inducing + 50 * plan.num_neighbours), 10**4, (1000, 60)),
    ],
)
def test_the_choice_pays_only_for_what_lowers_the_error_within_its_budget(error, rows, expected):
    assert choose(lambda plan: torch.full((9,), error(plan)), rows, 15_000, 1.0) == Plan(*expected)


def test_a_second_large_level_learns_its_scale_factor():
    x, high = points(1500, 0), points(1200, 1)
    X, Y = stack_levels([(x, rough(x, 0.1)), (high, -2 * rough(high, 0.1) + high[:, 0])])
    model = SparseCoKriging(X, Y, num_neighbours=9, fit_size=80).fit()
    assert abs(model.rho.item() + 2) < 0.25
    assert rrms(model.predict(TEST)[0], -2 * rough(TEST, 0.1) + TEST[:, 0]) < 0.15
    nearest = model.process.below.nearest
    likelihood, rows = NeighbourLikelihood(nearest, 200, HERE), model.process.below.vecchia.rows
    values = []
    for rho in (0.0, 1e-6):
        model.covar_module.rho.data.fill_(rho)
        values.append(likelihood(model.mean_module, model.covar_module, rows).item())
    assert abs(values[0] - values[1]) < 0.1
    with pytest.raises(InputError, match="nonlinear"):
        SparseCoKriging(X, Y, num_neighbours=9, link="nonlinear")


@pytest.mark.statistical
def test_cophik_takes_many_stations_on_a_sphere():
    pandas, xarray = pytest.importorskip("pandas"), pytest.importorskip("xarray")
    random, axes = (
        np.random.default_rng(0),
        {"lat": np.linspace(-60, 60, 9), "lon": 30.0 * np.arange(12)},
    )
    members = (
        np.cos(np.radians(axes["lat"]))[:, None] * random.normal(1, 0.3, (5, 1, 1))
        + 0 * axes["lon"]
    )
    ensemble = mf.Ensemble.from_xarray(xarray.DataArray(members, axes, ["member", *axes]), "member")

    def field(table):
        east, north = (torch.tensor(table[name].values).deg2rad() for name in ("lon", "lat"))
        return north.cos() + rough(torch.stack([east.cos(), east.sin() + north], -1), 0.5)

    stations = pandas.DataFrame(
        random.uniform([0, -60], [360, 60], (1700, 2)), columns=["lon", "lat"]
    )
    stations, test = stations[:1500], stations[1500:]
    options = {"fit_size": 80, "max_rows": 100, "taper": False}
    model = mf.CoPhIK(stations, field(stations), ensemble, **options).fit()
    assert model.solver.num_neighbours and rrms(model.predict(test)[0], field(test)) < 0.2
    assert_same(model.predict(test.assign(lon=test.lon - 360)), model.predict(test), 1e-6)
    with pytest.raises(InputError, match=r"Algorithm 1.* max_rows=100"):
        mf.CoPhIK(stations, field(stations), ensemble, "realization", max_rows=100)


def test_a_training_loop_builds_no_square_matrix():
    X, Y = data(6000, 10)
    model = SparseCoKriging(X, Y, num_inducing=30, covar_module=RBFKernel()).train()
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    optimiser, losses = torch.optim.Adam(model.parameters(), 0.2), []
    with Sizes() as sizes:
        for _ in range(5):
            optimiser.zero_grad()
            prior = model(*model.train_inputs)
            losses.append(-mll(prior, model.train_targets))
            losses[-1].backward()
            optimiser.step()
    assert isinstance(prior.lazy_covariance_matrix, NystromLinearOperator)
    assert sizes.largest < 6000 * 100 and losses[-1] < losses[0] - 0.2


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("base_points", [None, 20])
def test_cuda(base_points):
    (X, Y), sizes = rough_data(700), {"num_neighbours": 8, "num_inducing": base_points}
    here = SparseCoKriging(X, Y, fit_size=50, **sizes).fit()
    there = SparseCoKriging(X.cuda(), Y.cuda(), fit_size=50, **sizes).fit()
    x = at_top(points(5, 9))
    assert there.posterior(x.cuda()).rsample().is_cuda
    there.load_state_dict(here.state_dict())
    found, expected = (model.posterior(x).covariance_matrix for model in (there, here))
    assert_close(found.cpu(), expected, rtol=1e-4, atol=1e-6)


def test_tensors_follow_the_data_and_not_the_default_device():
    X, Y = rough_data(1100)
    options = {
        "num_neighbours": 6,
        "num_inducing": 5,
        "fit_size": 40,
        "refine": 1,
        "average": False,
    }
    expected = SparseCoKriging(X, Y, **options).fit().posterior(at_top(TEST[:3]))
    with torch.device("meta"):
        found = SparseCoKriging(X, Y, **options).fit().posterior(at_top(TEST[:3]))
    assert_close(found.distribution.covariance_matrix, expected.distribution.covariance_matrix)

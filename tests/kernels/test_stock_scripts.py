"""The public kernels and the mean, as built, in GPyTorch's own training scripts."""

import warnings

import gpytorch
import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch import settings, variational
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood, VariationalELBO
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close

import mfgp_torch as mf
from mfgp_torch import kernels
from mfgp_torch.means import EnsembleMean

AXES = [np.linspace(0, 1, 9), np.array([0.0, 1.0])]
NODES = np.array([(x, source) for x in AXES[0] for source in AXES[1]])
MEMBERS = np.array([np.sin(k * NODES[:, 0] + NODES[:, 1] / k) for k in (1, 2, 3, 4, 6)])
VALUES = np.sin(3 * NODES[:, 0]) * (1 + NODES[:, 1])
LENGTH = np.log(2)  # GPyTorch's initial length scale
TOLERANCE = {torch.float32: 2e-4, torch.float64: 1e-9}

each_dtype = pytest.mark.parametrize("dtype", TOLERANCE, ids=str)


def ensemble():
    return mf.Ensemble.from_grid(AXES, MEMBERS.reshape(-1, 9, 2))


def gaussian(a, b):
    return np.exp(-0.5 * ((a[:, None] - b) ** 2).sum(-1) / LENGTH**2)


def autoregressive(rho):
    top, spatial = NODES[:, 1], gaussian(NODES[:, :1], NODES[:, :1])
    loading = np.where(top, rho, 1)
    return (np.outer(loading, loading) + np.outer(top, top)) * spatial


def common_correlation():
    table = np.array([[1, np.tanh(0.5)], [np.tanh(0.5), 1]])
    source = NODES[:, 1].astype(int)
    return table[source][:, source] * gaussian(NODES[:, :1], NODES[:, :1])


def nystrom():
    cross = gaussian(NODES, NODES[::5])
    low_rank = cross @ np.linalg.solve(cross[::5], cross.T)
    return low_rank + np.diag(1 - low_rank.diagonal())


BUILD = {
    "AR1": lambda: kernels.AR1Kernel([RBFKernel(), RBFKernel()], rho=2.0),
    "linear AR1": lambda: kernels.AR1Kernel([RBFKernel(), RBFKernel()], linear_in=[[0], [1]]),
    "CSC": lambda: kernels.CSCKernel(RBFKernel(), 2),
    "Ensemble": lambda: kernels.EnsembleKernel(ensemble()),
    "Nystrom": lambda: kernels.NystromKernel(RBFKernel(), NODES[::5]),
    "Gibbs": kernels.GibbsKernel,
    "Amplitude": lambda: kernels.AmplitudeKernel(RBFKernel()),
}
COVARIANCE = {
    "AR1": autoregressive(2),
    "linear AR1": autoregressive(1),
    "CSC": common_correlation(),
    "Ensemble": np.cov(MEMBERS.T),
    "Nystrom": nystrom(),
    "Gibbs": gaussian(NODES, NODES),
    "Amplitude": gaussian(NODES, NODES),
}


class Exact(gpytorch.models.ExactGP):
    def __init__(self, X, y, kernel):
        super().__init__(X, y, GaussianLikelihood())
        self.mean_module, self.covar_module = EnsembleMean(ensemble()), kernel

    def forward(self, x):
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))


class Variational(gpytorch.models.ApproximateGP):
    def __init__(self, Z, kernel):
        distribution = variational.CholeskyVariationalDistribution(len(Z))
        super().__init__(variational.VariationalStrategy(self, Z, distribution, False))
        self.mean_module, self.covar_module = EnsembleMean(ensemble()), kernel
        self.likelihood = GaussianLikelihood()

    forward = Exact.forward


def data(dtype):
    return torch.tensor(NODES, dtype=dtype), torch.tensor(VALUES, dtype=dtype)


def cast(model, dtype):
    """A float32 script casts nothing."""
    return model if dtype == torch.float32 else model.double()


def train(model, objective, X, y):
    optimiser = torch.optim.Adam(model.parameters(), lr=0.05)
    values = []
    for _ in range(5):
        optimiser.zero_grad()
        loss = -objective(model(X), y)
        loss.backward()
        optimiser.step()
        values.append(-loss.detach())
    return torch.stack(values)


@each_dtype
@pytest.mark.parametrize("name", BUILD)
def test_the_covariance_is_right_in_the_dtype_of_the_data(name, dtype):
    X, kernel = data(dtype)[0], cast(BUILD[name](), dtype)
    expected = torch.tensor(COVARIANCE[name] + 0.25 * np.eye(len(X)), dtype=dtype)
    assert kernel(X).dtype == dtype
    assert_close(kernel(X).add_jitter(0.25).to_dense(), expected, atol=TOLERANCE[dtype], rtol=0)


@each_dtype
@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("name", BUILD)
def test_an_exact_model_has_the_right_likelihood_and_trains(name, scaled, dtype):
    X, y = data(dtype)
    model = cast(Exact(X, y, ScaleKernel(BUILD[name]()) if scaled else BUILD[name]()), dtype)
    scale = model.covar_module.outputscale.item() if scaled else 1
    matrix = scale * COVARIANCE[name] + model.likelihood.noise.item() * np.eye(len(y))
    residual = VALUES - MEMBERS.mean(0)
    misfit = residual @ np.linalg.solve(matrix, residual)
    expected = -(misfit + np.linalg.slogdet(2 * np.pi * matrix)[1]) / 2
    objective = ExactMarginalLogLikelihood(model.likelihood, model)
    with settings.fast_computations(log_prob=True):
        density = model.likelihood(model(X)).log_prob(y)
        values = train(model, objective, X, y)
    assert density.item() == pytest.approx(expected, rel=TOLERANCE[dtype])
    assert values.dtype == dtype and (values.diff() > 0).all()

    test = X[2:6] - X.new_tensor([0.05, 0])
    with torch.no_grad():
        matrix = model.likelihood(model(X)).covariance_matrix
        weights = torch.linalg.solve(matrix, y - model.mean_module(X))
        mean = model.mean_module(test) + model.covar_module(test, X) @ weights
        assert_close(model.eval()(test).mean, mean, atol=TOLERANCE[dtype], rtol=0)


@each_dtype
@pytest.mark.parametrize("name", BUILD)
def test_a_variational_model_starts_at_the_prior_and_trains(name, dtype):
    X, y = data(dtype)
    model = cast(Variational(X[::5], BUILD[name]()), dtype)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        start = model(X)
    assert_close(start.mean, X.new_tensor(MEMBERS.mean(0)), atol=0.02, rtol=0)
    assert_close(start.variance, X.new_tensor(COVARIANCE[name].diagonal()), atol=1e-3, rtol=0)
    values = train(model, VariationalELBO(model.likelihood, model, len(y)), X, y)
    assert values.dtype == dtype and values[-1] > values[0]


@each_dtype
def test_an_ensemble_follows_its_inputs_with_no_cast(dtype):
    X = data(dtype)[0]
    assert_close(EnsembleMean(ensemble())(X), X.new_tensor(MEMBERS.mean(0)))
    corner = BUILD["Ensemble"]()(X)[:4, :4]
    assert corner.dtype == dtype
    assert_close(corner.to_dense(), X.new_tensor(COVARIANCE["Ensemble"][:4, :4]))


@pytest.mark.parametrize("place", [torch.float64, "meta"], ids=str)
def test_source_kernels_start_where_their_parts_are(place):
    part = RBFKernel().to(place)
    for kernel in kernels.AR1Kernel([part, part], linear_in=[[0], [1]]), kernels.CSCKernel(part, 2):
        assert {each.dtype for each in kernel.parameters()} == {part.dtype}
        assert {each.device for each in kernel.state_dict().values()} == {part.device}


def test_a_covariance_that_is_set_takes_the_dtype_of_the_kernel():
    kernel, wanted = BUILD["CSC"](), torch.tensor([[4.0, -1.0], [-1.0, 1.0]])
    kernel.sources.set_covariance(wanted.double())
    assert kernel.dtype == torch.float32
    assert_close(kernel.source_covariance, wanted)


class LargestFactor(TorchFunctionMode):
    """Records the size of the largest matrix that is given a Cholesky factorisation."""

    size = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if "cholesky" in function.__name__:
            self.size = max(self.size, args[0].shape[-1])
        return function(*args, **kwargs or {})


@pytest.mark.parametrize("scaled", [False, True])
def test_cubic_training_warns_once_and_the_named_setting_cures_it(scaled):
    X, y = data(torch.float64)

    def run():
        kernel = BUILD["Nystrom"]()
        model = Exact(X, y, ScaleKernel(kernel) if scaled else kernel).double()
        with LargestFactor() as largest, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            values = train(model, ExactMarginalLogLikelihood(model.likelihood, model), X, y)
        return values, largest.size, caught

    slow, size, (warning,) = run()
    assert size == len(X) and warning.category is mf.ModelWarning
    assert "gpytorch.settings.fast_computations(log_prob=True)" in str(warning.message)
    with settings.fast_computations(log_prob=True):
        quick, size, caught = run()
    assert (size, caught) == (len(NODES[::5]), [])
    assert_close(quick, slow)


def test_botorchs_fit_passes_the_warning_on():
    X, y = data(torch.float64)
    model = SingleTaskGP(X, y[:, None], covar_module=BUILD["Nystrom"]())
    with pytest.warns(mf.ModelWarning, match="log_prob=True") as caught:
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert len(caught) == 1


def test_no_warning_where_the_setting_would_not_help():
    X, y = data(torch.float64)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = Exact(X, y, BUILD["Nystrom"]()).double()
        model.covar_module(X).to_dense()
        model.eval()(X[2:6] - X.new_tensor([0.05, 0]))
        mf.Kriging(X, y, covar_module=BUILD["Nystrom"](), average=False).fit()
        full = Exact(X, y, kernels.NystromKernel(RBFKernel(), X)).double()
        full.likelihood(full(X)).log_prob(y)
    assert [each for each in caught if "log_prob" in str(each.message)] == []

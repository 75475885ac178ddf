"""One small object of each kind that can be saved, with the code that `load` needs for it."""

import math
import warnings
from functools import cache, partial

import numpy as np
import pytest
import torch
from botorch.models import transforms
from gpytorch import constraints, kernels, means, priors

import mfgp_torch as mf
from mfgp_torch import pde
from mfgp_torch.kernels import AR1Kernel, CSCKernel, EnsembleKernel, NystromKernel
from mfgp_torch.kernels.gibbs import AmplitudeKernel, GibbsKernel, Matern72Kernel
from mfgp_torch.kernels.two_scale import TwoScaleKernel
from mfgp_torch.means import EnsembleMean
from mfgp_torch.pde.prior import KrigingMean

# The version-1 files depend on `points`, `simulator`, `members`, `equation`, `Cauchy` and `Wave`.


def points(count, start=0):
    steps = torch.arange(start + 1, start + count + 1, dtype=torch.float64)
    return steps[:, None] * steps.new_tensor([0.7548776662, 0.5698402910]) % 1


def simulator(x, source=0):
    return (1 + 0.2 * source) * (4 * x[:, 0]).sin() + (3 * x[:, 1] + source).cos()


def members(x):
    waves = 9 * points(8).to(x) - 4
    return simulator(x) + (waves @ x.T + waves[:, :1]).cos()


def equation(u, x):
    return u.value**3 - u.d(0, 0) - u.d(1, 1) - simulator(x)


class Cauchy(kernels.Kernel):
    has_lengthscale = True

    def __init__(self, power=1.0, **options):
        super().__init__(**options)
        self.power = power

    def forward(self, x1, x2, diag=False, **params):
        scaled = x1 / self.lengthscale, x2 / self.lengthscale
        return (1 + self.covar_dist(*scaled, diag=diag, square_dist=True)) ** -self.power


class Wave(means.Mean):
    def __init__(self):
        super().__init__()
        self.height = torch.nn.Parameter(torch.tensor(0.5))

    def forward(self, x):
        return self.height * x[..., 0].sin()


def data(sources):
    x = [0.1 + 0.8 * points(12 - 2 * source, 20 * source) for source in range(sources)]
    levels = [(own, simulator(own, source)) for source, own in enumerate(x)]
    return levels[0] if sources == 1 else mf.stack_levels(levels)


def grid(**options):
    axis = torch.linspace(0, 1, 5, dtype=torch.float64)
    values = members(torch.cartesian_prod(axis, axis)).reshape(-1, 5, 5)
    return mf.Ensemble.from_grid([axis, axis], values, **options)


def scattered():
    return mf.Ensemble(points(20), members(points(20)), extrapolate="nearest")


def function():
    return mf.Ensemble.from_function(members)


def constrained():
    rbf = kernels.RBFKernel(
        active_dims=[1],
        lengthscale_prior=priors.LogNormalPrior(-1.0, 0.7),
        lengthscale_constraint=constraints.Interval(0.05, 3.0),
    )
    periodic = kernels.PeriodicKernel(period_length_prior=priors.GammaPrior(3.0, 2.0))
    periodic.raw_lengthscale.requires_grad_(False)
    return rbf * periodic + kernels.ScaleKernel(
        kernels.MaternKernel(1.5, ard_num_dims=2),
        outputscale_prior=priors.SmoothedBoxPrior(0.1, 4.0),
        outputscale_constraint=constraints.GreaterThan(0.01),
    )


def assorted():
    rq = kernels.RQKernel()
    rq.register_prior("belief", priors.HalfCauchyPrior(2.0), "alpha")
    return kernels.AdditiveKernel(
        rq,
        kernels.LinearKernel(ard_num_dims=2, variance_prior=priors.HalfNormalPrior(1.0)),
        kernels.PolynomialKernel(2, offset_prior=priors.UniformPrior(0.0, 1e30)),
        kernels.PiecewisePolynomialKernel(1),
        kernels.CosineKernel(active_dims=[0]),
        kernels.ConstantKernel(),
        kernels.SpectralMixtureKernel(2, ard_num_dims=2),
        Matern72Kernel(),
    )


def varying():
    return AmplitudeKernel(GibbsKernel(math.inf, 2, ard_num_dims=2))


def two_scales():
    kernel = TwoScaleKernel(ard_num_dims=2)
    kernel.raw_share.data.zero_()
    kernel.raw_ratio.data.fill_(-1)
    return kernel


def linear_mean():
    return means.LinearMean(2).initialize(weights=torch.ones(2, 1), bias=torch.zeros(1))


def model(cls, sources, **options):
    """A builder; options that are modules are given as functions, to be made afresh."""
    fresh = ("covar_module", "mean_module", "ensemble")
    return lambda: cls(*data(sources), **{k: v() if k in fresh else v for k, v in options.items()})


MODELS = {
    "Kriging": model(mf.Kriging, 1, trend="quadratic", priors=False, fit_size=11, max_rows=99),
    "Kriging-constrained": model(
        mf.Kriging,
        1,
        covar_module=constrained,
        mean_module=partial(
            means.ConstantMean, priors.NormalPrior(0.0, 2.0), constraints.LessThan(5.0)
        ),
        train_Yvar=torch.linspace(1e-3, 1e-2, 12),
    ),
    "Kriging-assorted": model(
        mf.Kriging, 1, covar_module=assorted, mean_module=linear_mean, noise=1e-2
    ),
    "Kriging-varying": model(mf.Kriging, 1, covar_module=varying, mean_module=means.ZeroMean),
    "Kriging-ensemble": model(
        mf.Kriging,
        1,
        covar_module=lambda: EnsembleKernel(function()) + kernels.RBFKernel(),
        mean_module=lambda: EnsembleMean(grid()),
    ),
    "Kriging-nystrom": model(
        mf.Kriging, 1, covar_module=lambda: NystromKernel(kernels.RBFKernel(), points(5), False)
    ),
    "Kriging-custom": model(mf.Kriging, 1, covar_module=Cauchy, mean_module=Wave),
    "Kriging-sources": model(
        mf.Kriging, 2, covar_module=lambda: CSCKernel(kernels.MaternKernel(), 2), noise=1e-3
    ),
    "CoKriging": model(mf.CoKriging, 3, noise=[0, None, 1e-3], active_dims=[None, [1], None]),
    "CoKriging-linear": model(mf.CoKriging, 2, rho="linear", trend="linear"),
    "CoKriging-custom": model(
        mf.CoKriging, 2, covar_module=lambda: AR1Kernel([Cauchy(), Cauchy(2.0)]), noise=1e-3
    ),
    "CoKriging-source-first": lambda: mf.CoKriging(
        data(2)[0].roll(1, 1), data(2)[1], fidelity_feature=0
    ),
    "SparseCoKriging": model(mf.SparseCoKriging, 2, num_inducing=7, refine=2, fit_size=11),
    "SparseCoKriging-paper": model(
        mf.SparseCoKriging, 2, num_inducing=7, inducing_points="random", method="paper", noise=1e-3
    ),
    "SparseCoKriging-given": model(mf.SparseCoKriging, 2, inducing_points=points(6)),
    "BlackboxCoKriging": model(
        mf.BlackboxCoKriging, 2, low_fidelity=simulator, blackbox_noise=1e-4, nested=True
    ),
    "ContinuousCoKriging": model(mf.ContinuousCoKriging, 3, target_fidelity=2),
    "ContinuousCoKriging-mesh": model(mf.ContinuousCoKriging, 3, target_fidelity=0, rate=2),
    "SparseCoKriging-neighbours": model(mf.SparseCoKriging, 2, num_neighbours=6),
    "CoKriging-nonlinear": model(mf.CoKriging, 2, link="nonlinear"),
    "Kriging-two-scales": model(mf.Kriging, 1, covar_module=two_scales),
    "PhIK": model(mf.PhIK, 1, ensemble=grid),
    "PhIK-shifted": model(mf.PhIK, 1, ensemble=function, shift_mean=True),
    "CoPhIK": model(mf.CoPhIK, 1, ensemble=lambda: grid(smooth=True), extrapolate="nearest"),
    "CoPhIK-realization": model(
        mf.CoPhIK, 1, ensemble=scattered, method="realization", keep_certain=True
    ),
    "WeightedSumFusion": model(mf.WeightedSumFusion, 3, trend=1, roughness_bounds=(0.5, 9.0)),
    "IndependentDiscrepancyFusion": model(mf.IndependentDiscrepancyFusion, 3),
    "CommonCorrelationFusion": model(mf.CommonCorrelationFusion, 3, noise=1e-3),
}
ENSEMBLES = {
    "Ensemble-grid": lambda: grid(smooth=True).with_taper([0.5, 0.8]),
    "Ensemble-scattered": lambda: scattered().with_weights(torch.arange(1.0, 9.0)),
    "Ensemble-function": lambda: function().compress(4, points=points(30)),
    "Ensemble-bifidelity": lambda: mf.Ensemble.bifidelity(grid(), scattered(), range(8)),
    "Ensemble-multilevel": lambda: mf.Ensemble.multilevel(grid(), [(scattered(), grid())]),
}


def prior():
    x = points(4)
    mean = KrigingMean(kernels.RBFKernel(), x, simulator(x) / 9, x.new_tensor(0.1))
    return pde.Prior(kernels.ScaleKernel(varying()), mean, calibrate=True)


def solution():
    edge = torch.cat([points(6) * points(1).new_tensor(mask) for mask in ([1, 0], [0, 1])])
    conditions = [pde.Residual(equation, points(12)), pde.Values(edge, simulator(edge) / 9, 1e-4)]
    with pytest.warns(mf.ModelWarning, match="uncertain"):  # It is small, so that its file is.
        return pde.solve(conditions, prior())


def local_prior():
    return pde.learn_prior(grid(), *data(1), use="mean+kernel", max_points=10)


def marched_solution():
    start = points(6) * points(1).new_tensor([0, 1])
    drift = pde.Residual(lambda u, x: u.d(0) + u.value, points(24))
    return pde.solve([drift, pde.Values(start, simulator(start) / 9)], local_prior(), windows=2)


def learner():
    learner = mf.ActiveLearner(fitted("CoKriging-linear"), points(25, 70), costs=[1, 4], seed=3)
    learner.run(lambda X: simulator(X, X[:, -1]), 1, 2)
    return learner


def table(count, start=0):
    """Runs of two solvers, with a category, a date, and an output that the cheap one lacks."""
    x, rows = points(count, start), np.arange(count)
    top = rows % 3 == 0
    lift = simulator(x, torch.as_tensor(top).double()).numpy() + 0.3 * (rows % 2)
    return {
        "mach": x[:, 0],
        "day": np.datetime64("2024-01-01") + (100 * x[:, 1]).numpy().astype("m8[D]"),
        "flap": np.where(rows % 2, "up", "down"),
        "solver": np.where(top, "tunnel", "panel"),
        "lift": np.exp(lift),
        "drag": np.where(top, lift**2, np.nan),
        "moment": np.exp(lift / 2) + rows % 2,
    }


def from_table(outputs, **options):
    columns = ["mach", "day", "flap"], outputs, "solver", ["panel", "tunnel"]
    return mf.CoKriging.from_table(table(24), *columns, **options).fit()


def transformed():
    warp = transforms.Warp(4, [0])
    inputs = transforms.ChainedInputTransform(unit=transforms.Normalize(4), warp=warp)
    values = transforms.ChainedOutcomeTransform(log=transforms.Log(), z=transforms.Standardize(1))
    return from_table("lift", input_transform=inputs, outcome_transform=values)


TABLES = {
    "Table": partial(from_table, "lift"),
    "Table-transformed": transformed,
    "Table-outputs": partial(from_table, ["lift", "drag"]),
    "Table-components": partial(from_table, ["lift", "moment"], multi_output="components"),
}
OTHERS = TABLES | {"Prior": prior, "Solution": solution, "ActiveLearner": learner}
OTHERS |= {"Prior-local": local_prior, "Solution-marched": marched_solution}
BUILDERS = MODELS | ENSEMBLES | OTHERS


@cache
def fitted(name):
    """The finished object, shared between tests that leave it unchanged."""
    with warnings.catch_warnings(action="ignore", category=mf.ModelWarning):
        built = BUILDERS[name]()
        return built.fit() if name in MODELS else built


def code_for(name):
    return {
        "Kriging-ensemble": {"fn": members},
        "Kriging-custom": {"covar_module": Cauchy(), "mean_module": Wave()},
        "CoKriging-custom": {"covar_module": [Cauchy(), Cauchy(2.0)]},
        "BlackboxCoKriging": {"low_fidelity": simulator},
        "PhIK-shifted": {"fn": members},
        "Ensemble-function": {"fn": members},
        "Solution": {"residuals": equation},
    }.get(name, {})


def inputs(model, count=5):
    """Points for `predict`. The kernel of "Kriging-sources" reads a source that its model can't."""
    x = points(count, 100)
    labelled = model.fidelity_feature is None and model.train_inputs[0].shape[-1] == 3
    return torch.nn.functional.pad(x, (0, 1), value=1.0) if labelled else x


def new_rows(model):
    """Rows that reach beyond the training inputs, so that boxes and spreads would change."""
    x = inputs(model, 3)
    x[0, :2] = x.new_tensor([0.99, 0.02])
    return model._at_source(x, None), simulator(x, model.num_sources - 1)


def answers(obj):
    """What an object says, as a list of tensors."""
    x = points(5, 100)
    if isinstance(obj, mf.ActiveLearner):
        steps = [part for step in obj.history for part in (step.X, step.y)]
        return [*answers(obj.model), *steps, obj.failed, x.new_tensor(obj.spent)]
    if isinstance(obj, mf.Ensemble):
        return [obj.mean_at(x), obj.members_at(x), EnsembleKernel(obj)(x).to_dense()]
    if isinstance(obj, pde.Prior):
        return [obj.mean_module(x), obj.covariance(x, x, [0], [1])]
    if obj.columns.named and "flap" in obj.columns.names:
        return [*obj.predict(table(5, 100)), *obj.interval(table(5, 100), level="panel")]
    levels = range(obj.num_sources)
    return [part for level in levels for part in obj.predict(inputs(obj), level, level == 0)]


def assert_same(first, second):
    torch.testing.assert_close(answers(first), answers(second), rtol=0, atol=0)

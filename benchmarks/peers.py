"""Our default model and its peers behind one call: `method(case)` fits, and returns the top
level's mean and variance at the test points.

The variance includes the learned noise if, and only if, the test values are measurements. The
peers are told when the data are exact; our model has to find that out.
"""

from functools import partial

import numpy as np
import torch

import mfgp_torch


def ours(case, **options):
    model = mfgp_torch.CoKriging(*mfgp_torch.stack_levels(case.levels), **options).fit()
    return model.predict(case.test_X, observation_noise=case.measured)


def kriging(case):
    """Our single-source model, on the top level alone."""
    model = mfgp_torch.Kriging(*case.levels[-1]).fit()
    return model.predict(case.test_X, observation_noise=case.measured)


def train_smt(kind, case, theta, **options):
    theta0 = case.test_X.shape[1] * [theta]
    model = kind(theta0=theta0, eval_noise=not case.exact, print_global=False, **options)
    for level, (X, y) in enumerate(case.levels[:-1]):
        model.set_training_values(X, y, name=level)
    model.set_training_values(*case.levels[-1])
    model.train()
    return model


def smt_mfk(case, **options):
    """Defaults (ten starts; TNC, or COBYLA with noise), from the start of SMT's example."""
    from smt.applications.mfk import MFK

    model = train_smt(MFK, case, theta=1.0, **options)
    variance = model.predict_variances(case.test_X)
    if case.measured:
        # MFK keeps the noise as a share of the top level's process variance.
        variance = variance + model.optimal_noise_all[-1] * model.optimal_par[-1]["sigma2"]
    return model.predict_values(case.test_X), variance


def smt_mfck(case):
    """One descent of NLopt's COBYLA, from SMT's default length scales.

    The default optimiser stops each start after 100 evaluations, far from any optimum in five
    inputs or more, and then often predicts worse than a constant. The default start for the noise
    is zero, whose logarithm NLopt refuses.
    """
    from smt.applications.mfck import MFCK

    noise = {} if case.exact else {"noise0": [1e-3]}
    model = train_smt(MFCK, case, theta=0.01, hyper_opt="Cobyla-nlopt", **noise)
    variance = model.predict_variances_all_levels(case.test_X)[:, -1]
    if not case.exact and not case.measured:
        # MFCK always adds the noise that it learned.
        variance = variance - model.optimal_theta[-1] * model.y_std**2
    return model.predict_values(case.test_X), variance


def unit_inputs(case):
    """Return training inputs, outputs and test inputs: in the unit cube, with the level last."""
    train_X, train_Y = mfgp_torch.stack_levels(case.levels)
    points = train_X[:, :-1]
    lower, width = points.amin(0), points.amax(0) - points.amin(0)
    width = torch.where(width > 0, width, 1.0)
    test_X = (torch.from_numpy(case.test_X) - lower) / width
    return (
        torch.cat([(points - lower) / width, train_X[:, -1:]], -1),
        train_Y,
        torch.nn.functional.pad(test_X, (0, 1), value=len(case.levels) - 1),
    )


def emukit(case):
    """The linear model of Emukit's tutorial, with a length scale per input and scaled data."""
    import GPy
    from emukit.model_wrappers.gpy_model_wrappers import GPyMultiOutputWrapper
    from emukit.multi_fidelity.kernels import LinearMultiFidelityKernel
    from emukit.multi_fidelity.models import GPyLinearMultiFidelityModel

    X, Y, test_X = (tensor.numpy() for tensor in unit_inputs(case))
    count, centre, scale = len(case.levels), Y.mean(), Y.std()
    kernels = [GPy.kern.RBF(X.shape[1] - 1, ARD=True) for _ in range(count)]
    model = GPyLinearMultiFidelityModel(
        X, (Y - centre) / scale, LinearMultiFidelityKernel(kernels), n_fidelities=count
    )
    if case.exact:
        for likelihood in model.mixed_noise.likelihoods_list:
            likelihood.fix(0)
    wrapper = GPyMultiOutputWrapper(model, count, 5, verbose_optimization=False)
    wrapper.optimize()
    mean, variance = wrapper.predict(test_X) if case.measured else model.predict_noiseless(test_X)
    return centre + scale * mean, scale**2 * variance


def emukit_nonlinear(case):
    """Emukit's NARGP as in its tutorial, with a length scale per input and standardised levels."""
    import GPy
    from emukit.multi_fidelity.models import non_linear_multi_fidelity_model as nargp

    X, _, test_X = (tensor.numpy() for tensor in unit_inputs(case))
    Y = np.concatenate([(y - y.mean()) / y.std() for _, y in case.levels])[:, None]
    count, top = len(case.levels), case.levels[-1][1]
    kernels = nargp.make_non_linear_kernels(GPy.kern.RBF, count, X.shape[1] - 1, ARD=True)
    model = nargp.NonLinearMultiFidelityModel(X, Y, count, kernels, n_samples=30)
    for level in model.models:
        level.Gaussian_noise.fix(1e-8) if case.exact else level.Gaussian_noise.unfix()
    model.optimize()
    mean, variance = model.predict(test_X)
    if not case.measured:
        variance = variance - float(model.models[-1].Gaussian_noise.variance[0])
    return top.mean() + top.std() * mean, top.var() * variance


def botorch(case):
    """MultiTaskGP on the unit cube, standardised level by level as its docstring advises."""
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import MultiTaskGP
    from gpytorch.mlls import ExactMarginalLogLikelihood

    X, _, test_X = unit_inputs(case)
    Y = torch.from_numpy(np.concatenate([(y - y.mean()) / y.std(ddof=1) for _, y in case.levels]))
    Y, top = Y.unsqueeze(-1), case.levels[-1][1]
    noise = torch.full_like(Y, 1e-6) if case.exact else None
    model = MultiTaskGP(X, Y, task_feature=-1, train_Yvar=noise, outcome_transform=None)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    with torch.no_grad():
        posterior = model.posterior(test_X, observation_noise=case.measured)
        return top.mean() + top.std(ddof=1) * posterior.mean, top.var(ddof=1) * posterior.variance


PEERS = {
    "MFK": smt_mfk,
    "MFK, one start": partial(smt_mfk, n_start=1),
    "MFCK": smt_mfck,
    "Emukit": emukit,
    "Emukit, nonlinear": emukit_nonlinear,
    "BoTorch": botorch,
}
OURS = {"ours": ours, "ours, single fit": partial(ours, average=False), "Kriging": kriging}
METHODS = OURS | PEERS

"""Our optimiser and its peers behind one interface, for `benchmarks.optimisation`.

Points are in the unit box, with one of the method's `labels` last. Values are maximised.
"""

from unittest.mock import patch

import numpy as np
import torch
from botorch.acquisition import (
    InverseCostWeightedUtility,
    LogExpectedImprovement,
    qMultiFidelityLowerBoundMaxValueEntropy,
)
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP, SingleTaskMultiFidelityGP
from botorch.models.deterministic import GenericDeterministicModel
from botorch.optim import optimize_acqf_discrete, optimize_acqf_mixed
from gpytorch.mlls import ExactMarginalLogLikelihood

from mfgp_torch import ActiveLearner, CoKriging


def unit_box(x):
    return torch.stack([torch.zeros_like(x[0]), torch.ones_like(x[0])])


def at_level(x, level):
    return torch.nn.functional.pad(x, (0, 1), value=level)


class BoTorchModel:
    """What is common to the methods whose model is BoTorch's."""

    uses_cheap_runs = True

    def condition(self, model, X, Y):
        return model.condition_on_observations(X, Y)

    def mean(self, model, X):
        return model.posterior(X).mean


class Ours(BoTorchModel):
    def __init__(self, x, problem, seed):
        self.x, self.costs, self.seed = x, problem.costs, seed
        self.labels = x.new_tensor(range(len(problem.costs)))

    def fit(self, X, Y):
        return CoKriging(X, Y).fit()

    def choose(self, model, choices, cheap):
        costs = self.costs if cheap else None
        domain = {"bounds": unit_box(self.x)} if choices is None else {"choices": self.x}
        learner = ActiveLearner(
            model, **domain, costs=costs, acquisition="optimize", seed=self.seed
        )
        return learner.ask() if cheap else at_level(learner.ask(), self.labels[-1])


class MultiFidelity(BoTorchModel):
    def __init__(self, x, problem, seed):
        self.x, self.costs, self.labels = x, *map(x.new_tensor, (problem.costs, problem.fidelities))

    def build(self, X, Y):
        return SingleTaskMultiFidelityGP(X, Y, data_fidelities=[X.shape[1] - 1])

    def fit(self, X, Y):
        model = self.build(X, Y)
        return fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model)).model

    def acquisition(self, model):
        def cost(X):
            return self.costs[torch.searchsorted(self.labels, X[..., -1:].contiguous())]

        return qMultiFidelityLowerBoundMaxValueEntropy(
            model,
            at_level(self.x, self.labels[-1]),
            cost_aware_utility=InverseCostWeightedUtility(GenericDeterministicModel(cost)),
            project=lambda X: at_level(X[..., :-1], self.labels[-1]),
        )

    def choose(self, model, choices, cheap):
        if choices is not None:
            with torch.no_grad():
                return optimize_acqf_discrete(self.acquisition(model), 1, choices)[0]
        levels = [{self.x.shape[1]: float(s)} for s in self.labels[0 if cheap else -1 :]]
        bounds, options = unit_box(at_level(self.x, 0)), {"maxiter": 50}
        return optimize_acqf_mixed(self.acquisition(model), bounds, 1, 4, levels, 256, options)[0]


class SingleFidelity(MultiFidelity):
    uses_cheap_runs = False

    def build(self, X, Y):
        self.best = Y.max()
        # The level column is constant here, so it changes no covariance.
        return SingleTaskGP(X, Y)

    def acquisition(self, model):
        return LogExpectedImprovement(model, self.best)


class SMT:
    """EGO's expected improvement on `KRG`, with their defaults. It minimises."""

    uses_cheap_runs = False

    def __init__(self, x, problem, seed):
        self.labels, self.seed = x.new_tensor(range(len(problem.costs))), seed

    def fit(self, X, Y):
        from smt.surrogate_models import KRG

        self.X, self.Y = X, Y
        model = KRG(print_global=False, seed=self.seed)
        model.set_training_values(X[:, :-1].numpy(), -Y.numpy())
        model.train()
        return model

    def condition(self, model, X, Y):
        return self.fit(torch.cat([self.X, X]), torch.cat([self.Y, Y]))

    def mean(self, model, X):
        return -model.predict_values(X[:, :-1].numpy())

    def choose(self, model, choices, cheap):
        from smt.applications import EGO

        search = EGO(surrogate=model)
        search.gpr = model
        return choices[search.EI(choices[:, :-1].numpy()).argmax()]


class Emukit:
    """The linear model, set up as in `peers.py`, and MUMBO with its defaults. It minimises."""

    uses_cheap_runs = True

    def __init__(self, x, problem, seed):
        self.dim, self.costs = x.shape[1], np.array(problem.costs)
        self.labels = x.new_tensor(range(len(self.costs)))

    def fit(self, X, Y):
        import GPy
        from emukit.model_wrappers.gpy_model_wrappers import GPyMultiOutputWrapper
        from emukit.multi_fidelity.kernels import LinearMultiFidelityKernel
        from emukit.multi_fidelity.models import GPyLinearMultiFidelityModel

        self.centre, self.scale, count = Y.mean(), Y.std(), len(self.costs)
        kernel = LinearMultiFidelityKernel([GPy.kern.RBF(self.dim, ARD=True) for _ in range(count)])
        model = GPyLinearMultiFidelityModel(X.numpy(), self.losses(Y), kernel, n_fidelities=count)
        for likelihood in model.mixed_noise.likelihoods_list:
            likelihood.fix(0)
        wrapper = GPyMultiOutputWrapper(model, count, 5, verbose_optimization=False)
        wrapper.optimize()
        return wrapper

    def losses(self, Y):
        return ((self.centre - Y) / self.scale).numpy()

    def condition(self, model, X, Y):
        model.set_data(np.vstack([model.X, X.numpy()]), np.vstack([model.Y, self.losses(Y)]))
        return model

    def mean(self, model, X):
        return -model.predict(X.numpy())[0]

    def choose(self, model, choices, cheap):
        from emukit.bayesian_optimization.acquisitions import max_value_entropy_search as search
        from emukit.core import ContinuousParameter, InformationSourceParameter, ParameterSpace

        inputs = [ContinuousParameter(f"x{k}", 0, 1) for k in range(self.dim)]
        space = ParameterSpace([*inputs, InformationSourceParameter(len(self.costs))])
        rule, gumbel = search.MUMBO(model, space), search._fit_gumbel
        # Emukit 0.5.1 takes an array of one element for a number, which NumPy 2.4 refuses.
        with patch.object(search, "_fit_gumbel", lambda mean, sd: gumbel(mean[:, 0], sd[:, 0])):
            rule.update_parameters()
        # It integrates on 50,000 nodes for each candidate, so a few at a time stay in the cache.
        gains = np.concatenate([rule.evaluate(few.numpy())[:, 0] for few in choices.split(8)])
        return choices[np.nanargmax(gains / self.costs[choices[:, -1].int().numpy()])]


METHODS = {
    "CoKriging": Ours,
    "SingleTaskMultiFidelityGP": MultiFidelity,
    "SingleTaskGP": SingleFidelity,
    "SMT": SMT,
    "Emukit": Emukit,
}

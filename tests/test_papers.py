"""One fitted result of each paper, pinned. A change that moves one has changed the method."""

import pytest

import mfgp_torch as mf
from mfgp_torch import pde
from mfgp_torch.metrics import relative_error, rmse, rrms
from mfgp_torch.problems import branin, burgers, fusion, rastrigin


def cophik(ensemble):
    X, grid = branin.sensors(), branin.grid()
    model = mf.CoPhIK(X, branin.truth(X), ensemble, noise=0, average=False).fit()
    return relative_error(model.predict(grid)[0], branin.truth(grid))


def physics_informed():
    return cophik(branin.ensemble())


def bifidelity():
    coarse = branin.ensemble(size=11)
    chosen = mf.select_members(coarse, 10)
    accurate = branin.ensemble(indices=chosen)
    return cophik(mf.Ensemble.bifidelity(coarse, accurate, chosen))


def large_scale():
    test = rastrigin.design(300, 9)
    model = mf.SparseCoKriging(*rastrigin.training_data(400, 50), num_inducing=300, average=False)
    return rrms(model.fit().predict(test)[0], rastrigin.high(test))


def nonhierarchical():
    example = fusion.EXAMPLES[2]
    model = mf.WeightedSumFusion(*mf.stack_levels(example.levels()), average=False).fit()
    X, y = example.validation()
    return rmse(model.predict(X)[0], y)


def nonlinear_pde():
    X, test = burgers.grid(6, 10), burgers.grid(15, 15)
    runs = burgers.low_fidelity(burgers.sample_parameters(100))
    ensemble = mf.Ensemble.from_grid(burgers.axes(10, 20), runs)
    prior = pde.learn_prior(ensemble, X, burgers.reference(X), family="gibbs")
    solution = pde.solve(burgers.conditions("burgers", 500, 90), prior, adapt=False)
    return rmse(solution.predict(test)[0], burgers.reference(test))


PINNED = {
    physics_informed: 0.0207,
    bifidelity: 0.0204,
    large_scale: 0.278,
    nonhierarchical: 0.244,
    nonlinear_pde: 0.0162,
}


@pytest.mark.filterwarnings("ignore::mfgp_torch.ModelWarning")
@pytest.mark.parametrize("paper", PINNED, ids=lambda paper: paper.__name__)
def test_the_error_is_as_pinned(paper):
    assert paper() == pytest.approx(PINNED[paper], rel=0.1)

import copy
import pickle

import pytest
import torch
from botorch.acquisition import PosteriorStandardDeviation, qLogExpectedImprovement
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.kernels import MaternKernel
from gpytorch.means import Mean

from mfgp_torch import InputError, ModelWarning, pde
from mfgp_torch.design import ActiveLearner
from mfgp_torch.ensemble import Ensemble
from mfgp_torch.kernels.gibbs import GibbsKernel
from mfgp_torch.means import EnsembleMean
from tests.pde.examples import SQUARE, elliptic, elliptic_conditions, error, gaussian, wave

X = pde.sample_interior(SQUARE, 7, seed=5)
PRIOR = pde.Prior(gaussian(), calibrate=True)


@pytest.fixture(scope="module")
def solution():
    return pde.solve(elliptic_conditions(30), PRIOR)


def test_derivatives_are_those_of_the_posterior_also_after_conditioning(solution):
    for model in (solution, solution.condition_on_observations(X[:2] + 0.01, wave(X[:2] + 0.01))):
        step = X.new_tensor([0.0, 1e-3])
        pair = model.posterior(torch.stack([X + step, X - step], 1)).distribution
        difference = X.new_tensor([1.0, -1.0]) / 2e-3
        mean, variance = model.predict_derivative(X, 1)
        torch.testing.assert_close(mean, pair.mean @ difference, rtol=1e-4, atol=1e-5)
        expected = pair.covariance_matrix @ difference @ difference
        torch.testing.assert_close(variance, expected, rtol=0.02, atol=0)


@pytest.mark.filterwarnings("ignore:The equation or its boundary values do not hold")
@pytest.mark.filterwarnings("ignore:The solution misses noisy Values")
def test_conditioning_equals_solving_with_the_data_for_a_linear_equation():
    inside, edge = elliptic_conditions(20)
    conditions = [pde.Residual(lambda u, x: u.d(0, 0) + u.d(1, 1) - 1, inside.points), edge]
    prior, y = pde.Prior(gaussian()), wave(X[:3])
    first = pde.solve(conditions, prior, nugget=1e-10)
    expected = pde.solve([*conditions, pde.Values(X[:3], y, 0.01)], prior, nugget=1e-10).predict(X)
    conditioned = first.condition_on_observations(X[:3], y, noise=0.01)
    torch.testing.assert_close(conditioned.predict(X), expected)
    torch.testing.assert_close(first.with_data(X[:3], y, 0.01).predict(X), expected)
    halfway = first.condition_on_observations(X[:2], y[:2], noise=0.01)
    torch.testing.assert_close(halfway.with_data(X[2:3], y[2:], 0.01).predict(X), expected)


@pytest.mark.parametrize("kernel", [MaternKernel(2.5), GibbsKernel(3.5)])
def test_acquisition_gradients_are_right_at_collocation_points(kernel):
    inside, edge = elliptic_conditions(20)
    with pytest.warns(ModelWarning, match="do not hold between the points"):
        model = pde.solve([inside, edge], pde.Prior(kernel))
    points = torch.cat([inside.points[:2], X[:1]]).unsqueeze(1).requires_grad_()
    assert torch.autograd.gradcheck(PosteriorStandardDeviation(model), points, atol=1e-4)
    on_edge = edge.points[:2, None].clone().requires_grad_()
    PosteriorStandardDeviation(model)(on_edge).sum().backward()
    assert on_edge.grad.isfinite().all()


def test_botorch_optimises_and_fantasises(solution):
    acquisition = qLogExpectedImprovement(solution, 0.9)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        best, _ = optimize_acqf(acquisition, X.new_tensor(SQUARE), 1, 2, 16)
    assert wave(best) > 0.99
    fantasy = solution.fantasize(X[:2], SobolQMCNormalSampler(torch.Size([3]), seed=0))
    variance = fantasy.posterior(X).variance
    assert variance.shape == (3, 7, 1)
    assert (variance[:, :2, 0] < 1e-3 * solution.predict(X[:2])[1]).all()


def test_an_active_learner_places_sensors_where_the_boundary_is_unknown():
    inside, _ = elliptic_conditions(40)
    known = pde.Values(pde.sample_boundary(SQUARE, 21, [(0, 0), (1, 0), (1, 1)]), wave)
    with pytest.warns(ModelWarning, match="A boundary condition may be missing"):
        model = pde.solve([inside, known], PRIOR)
    learner = ActiveLearner(model, bounds=SQUARE)
    learner.run(wave, steps=3)
    assert learner.model.train_inputs[0][21, 0] > 0.9
    assert error(learner.model) < error(model) / 3


def test_copies_predict_the_same(solution):
    solution = solution.condition_on_observations(X[:1], wave(X[:1]), noise=1e-6)
    other = pde.solve(elliptic_conditions(30), pde.Prior(gaussian((0.5, 0.2))), nugget=1e-5)
    other = other.condition_on_observations(X[:1], wave(X[:1]), noise=1e-6)
    other.load_state_dict(solution.state_dict())
    copies = [
        other,
        copy.deepcopy(solution).to(torch.float32),
        pickle.loads(pickle.dumps(solution)),
        pde.Solution._from_record(solution._to_record()),
    ]
    for model in copies:
        torch.testing.assert_close(model.predict(X), solution.predict(X), rtol=1e-6, atol=1e-14)
        assert (model.steps, model.residuals) == (solution.steps, solution.residuals)


def test_only_solving_again_needs_the_functions(solution):
    inside, edge = elliptic_conditions(30)
    anonymous = pde.solve([pde.Residual(lambda u, x: elliptic(u, x), inside.points), edge], PRIOR)
    loaded = pickle.loads(pickle.dumps(anonymous))
    with pytest.raises(InputError, match="without its residual functions"):
        loaded.with_data(X, wave(X))
    with pytest.raises(InputError, match="1 function"):
        pde.Solution._from_record(loaded._to_record(), [])
    expected = solution.with_data(X, wave(X)).predict(X + 0.01)
    for model in (
        copy.deepcopy(anonymous),
        pde.Solution._from_record(loaded._to_record(), elliptic),
    ):
        torch.testing.assert_close(model.with_data(X, wave(X)).predict(X + 0.01), expected)


def test_prediction_takes_no_points_or_many(solution):
    assert (
        solution.predict(X[:0])[0].shape == solution.predict_derivative(X[:0], 0)[1].shape == (0,)
    )
    many = solution.predict_derivative(X.repeat(3000, 1), 0, 1)
    torch.testing.assert_close([part[-7:] for part in many], solution.predict_derivative(X, 1, 0))


def test_means_whose_derivatives_would_be_wrong_are_refused():
    class Detached(Mean):
        def forward(self, x):
            return wave(x.detach())

    with pytest.raises(InputError, match="not differentiable"):
        pde.solve(elliptic_conditions(), pde.Prior(gaussian(), Detached()))
    with pytest.raises(InputError, match="learn_prior"):
        pde.Prior(gaussian(), EnsembleMean(Ensemble(X, X.T)))


def test_every_tensor_takes_its_device_from_the_data(solution):
    conditions = elliptic_conditions(30)
    with torch.device("meta"):
        model = pde.solve(conditions, PRIOR)
        found = model.predict_derivative(X, 0), model.with_data(X, wave(X)).predict(X)
    expected = solution.predict_derivative(X, 0), solution.with_data(X, wave(X)).predict(X)
    torch.testing.assert_close(found, expected)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda(solution):
    inside, edge = elliptic_conditions(30)
    moved = [pde.Residual(elliptic, inside.points.cuda()), pde.Values(edge.points.cuda(), wave)]
    for model in (pde.solve(moved, PRIOR), copy.deepcopy(solution).cuda()):
        torch.testing.assert_close(model.predict(X)[0], solution.predict(X)[0].cuda())

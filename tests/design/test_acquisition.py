import numpy as np
import pytest
import torch
from botorch.acquisition import qNegIntegratedPosteriorVariance
from botorch.optim import optimize_acqf_discrete
from hypothesis import given
from hypothesis import strategies as st

from mfgp_torch.design import ActiveLearner, IntegratedVarianceReduction, MaxVariance
from tests.design.builders import at_source, cokriging, kriging, points

NOISE = np.array([0.05, 0.001])


@pytest.fixture(scope="module")
def model():
    return cokriging(noise=NOISE)


def dense_variance(model, targets, observed):
    """The variance at `targets` after noisy measurements, from the joint covariance."""
    count = len(observed)
    K = model.posterior(torch.cat([observed, targets])).covariance_matrix.detach().numpy()
    own = K[:count, :count] + np.diag(NOISE[observed[:, -1].long().numpy()])
    cross = K[:count, count:]
    return np.diag(K[count:, count:] - cross.T @ np.linalg.solve(own, cross))


@given(st.integers(10, 99), st.integers(1, 3), st.integers(0, 2))
def test_both_match_dense_conditioning(model, seed, q, waiting):
    sources = torch.from_numpy(np.random.default_rng(seed).integers(2, size=(q + waiting, 1)))
    rows = torch.cat([points(q + waiting, seed), sources], 1)
    X, pending, targets = rows[:q], rows[q:], at_source(points(20, 2), 1)
    drop = dense_variance(model, targets, pending) - dense_variance(model, targets, rows)
    reduction = IntegratedVarianceReduction(model, targets[:, :2], [1, 10], X_pending=pending)
    assert float(reduction(X)) == pytest.approx(drop.mean() / float((1 + 9 * X[:, -1]).sum()))
    variance = dense_variance(model, X[:1], pending)[0]
    assert float(MaxVariance(model, pending)(X[:1])) == pytest.approx(variance)


def test_a_batch_scores_its_determinant(model):
    X = at_source(points(6, 3), 1).view(2, 3, 3)
    expected = model.posterior(X).covariance_matrix.det() ** (1 / 3)
    torch.testing.assert_close(MaxVariance(model)(X), expected)


def test_the_closed_form_equals_botorchs_fantasies(model):
    X, targets = at_source(points(6, 3), 0).view(3, 2, 3), points(20, 2)
    after = -qNegIntegratedPosteriorVariance(model, at_source(targets, 1))(X)
    before = model.predict(targets)[1].mean()
    torch.testing.assert_close(IntegratedVarianceReduction(model, targets)(X), before - after)


def test_an_exact_training_point_is_worthless_with_a_finite_gradient():
    model = kriging(noise=0)
    for acquisition in MaxVariance(model), IntegratedVarianceReduction(model, points(50, 2)):
        X = torch.cat([model.train_inputs[0], points(1, 7)]).unsqueeze(1).requires_grad_()
        values = acquisition(X)
        assert torch.autograd.grad(values.sum(), X)[0].isfinite().all()
        assert values.min() >= 0 and values[:-1].max() < 1e-3 * values[-1]


def test_botorch_builds_a_batch_through_pending_points(model):
    choices = at_source(points(40, 3), 1)
    batch, _ = optimize_acqf_discrete(MaxVariance(model), 3, choices)
    for count in range(3):
        assert torch.equal(
            batch[count], choices[dense_variance(model, choices, batch[:count]).argmax()]
        )


def test_the_gradient_includes_that_of_a_cost_in_numpy(model):
    rule = IntegratedVarianceReduction(model, points(20, 2), lambda X: np.exp(X.numpy().sum(1)))
    x = points(3, 8).requires_grad_()
    torch.autograd.gradcheck(
        lambda x: rule(at_source(x, 0)[:, None]).log(), x, atol=1e-3, rtol=1e-3
    )


@pytest.mark.parametrize("count", [600, 20_000])
def test_screening_finds_nearly_the_best_of_many_choices(count):
    choices, single = points(count, 4), cokriging(average=False)
    asked = ActiveLearner(single, choices, costs=[1, 5]).ask()
    reduction = IntegratedVarianceReduction(single, choices[:1024], [1, 5])
    rows = torch.cat([at_source(choices[:600], source) for source in (0, 1)])
    assert reduction(asked) > 0.93 * reduction(rows[:, None]).max()

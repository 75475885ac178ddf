"""Listed values, log scales, pinned inputs, equalities, and what counts as a repeat."""

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.models.transforms.input import ChainedInputTransform, Log10, Normalize
from hypothesis import given, settings
from hypothesis import strategies as st

import mfgp_torch as mf
from mfgp_torch import ActiveLearner, InputError, Kriging
from tests.design.builders import BOUNDS, Logged, bowl, points


def quick(X, y, **options):
    return Kriging(X, y, average=False, **options).fit()


@pytest.fixture(scope="module")
def four():
    X = np.random.default_rng(1).random((20, 4)) * 6
    return quick(X, np.sin(X[:, 0]) + X[:, 1] * X[:, 2] / 9)


@pytest.fixture(scope="module")
def dish():
    x = points(16)
    return quick(pd.DataFrame(x.numpy(), columns=["a", "b"]), bowl(x), noise=0)


@pytest.mark.parametrize(
    ("allowed", "best"), [([0.1, 0.9, 0.5, 0.65], 0.9), ({0.2, 0.6}, 0.6), ([0.3], 0.3), (0.3, 0.3)]
)
def test_listed_values_are_the_only_ones_used(dish, allowed, best):
    learner = ActiveLearner(dish, bounds={"a": allowed, "b": (0, 1)}, direction="minimize")
    learner.load_state_dict(learner.state_dict())
    assert set(learner.ask(2)[:, 0].tolist()) <= set(np.ravel(list(allowed) if best > 0.3 else 0.3))
    assert learner.recommend().X[0].tolist() == [best, pytest.approx(0.4, abs=0.02)]


@pytest.mark.parametrize("options", [{}, {"acquisition": LogExpectedImprovement}])
@pytest.mark.parametrize("kind", ["bounds", "choices"])
def test_better_runs_outside_the_domain_do_not_mislead(kind, options):
    x = points(20)
    model = quick(x, 4 * x[:, 0] - (x[:, 1] - x[:, 0] / 2 - 0.3) ** 2)
    line = torch.cartesian_prod(torch.tensor([0.2]).double(), torch.linspace(0, 1, 51).double())
    domain = {kind: line if kind == "choices" else line[[0, -1]]}
    learner = ActiveLearner(model, **domain, direction="maximize", **options)
    for X in learner.ask(), learner.recommend().X:
        assert X[0].tolist() == pytest.approx([0.2, 0.4], abs=0.04)


@pytest.mark.parametrize("chained", [False, True])
def test_a_log_transform_makes_the_search_that_of_the_logarithms(chained):
    def raised(u):
        return torch.column_stack([10 ** (5 * u[:, 0] - 5), u[:, 1]])

    transform, u = Log10([0]), points(10)
    transform = ChainedInputTransform(a=transform, b=Normalize(2)) if chained else transform
    logged, plain = (
        quick(raised(u), bowl(u).sin(), input_transform=transform),
        quick(u, bowl(u).sin()),
    )
    found = ActiveLearner(logged, bounds=raised(BOUNDS), acquisition="integrated_variance").ask()
    expected = ActiveLearner(plain, bounds=BOUNDS, acquisition="integrated_variance").ask()
    torch.testing.assert_close(found, raised(expected), rtol=0.05, atol=0)


EQUALITIES = {
    "repeated": ([([0, 1], [1, 1], 5), ([2, 3], [1, 1], 4), ([0, 1, 2, 3], [2, 2, 2, 2], 18)], []),
    "integers": ([([0, 1, 2], [1, 1, 1], 7)], [0, 1, 2]),
    "mixed": ([([0, 1], [1, 2], 6.5)], [0]),
    "rare": ([([0, 1, 2], [137, 251, 389], 137 * 2 + 251 * 5 + 389)], [0, 1, 2]),
    "on a face": ([([0, 1], [1, 1], 0)], []),
}


@pytest.mark.parametrize("name", EQUALITIES)
def test_equalities_are_met_and_searched(four, name):
    equalities, integers = EQUALITIES[name]
    options = {"equality_constraints": equalities, "integers": integers}
    learner = ActiveLearner(four, bounds=[[0] * 4, [6] * 4], **options)
    X = torch.cat([learner.ask(2), learner.recommend().X])
    for inputs, weights, bound in equalities:
        assert (X[:, inputs] @ X.new_tensor(weights)).tolist() == pytest.approx(
            [bound] * 3, abs=1e-6
        )
    assert (X[:, integers] % 1 == 0).all() and not X[0].equal(X[1])
    assert four.predict(X[:1])[1] >= 0.999 * four.predict(learner.policy.domain.points)[1].max()


@settings(max_examples=4)
@given(st.floats(0.01, 3))
def test_a_thin_polytope_is_sampled_evenly(four, size):
    simplex = [([0, 1, 2, 3], [-1] * 4, -size)]
    learner = ActiveLearner(four, bounds=[[0] * 4, [6] * 4], inequality_constraints=simplex)
    x = learner.policy.domain.points / size
    assert x.mean(0).tolist() == pytest.approx([1 / 5] * 4, abs=0.03)
    assert x.var(0).tolist() == pytest.approx([2 / 75] * 4, rel=0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"equality_constraints": [([0, 1], [2, 2], 7)], "integers": [0, 1]}, "No point"),
        ({"equality_constraints": [([0], [1], 1), ([0], [1], 2)]}, "No point"),
        ({"bounds": {0: [], 1: 1, 2: 1, 3: 1}}, "lists no value"),
        ({"bounds": {0: [1, 2, 2.5], 1: 1, 2: 1, 3: 1}, "integers": [0]}, "fractions"),
    ],
)
def test_an_empty_domain_is_named(four, options, message):
    with pytest.raises(InputError, match=message):
        ActiveLearner(four, **{"bounds": [[0] * 4, [6] * 4]} | options)


def test_neither_a_batch_nor_a_later_step_nearly_repeats_a_run(dish):
    learner = ActiveLearner(dish, bounds=BOUNDS, direction="minimize")
    assert torch.pdist(learner.ask(3)).min() > 0.01
    learner.run(measure := Logged(bowl), 4)
    assert torch.pdist(measure.X).min() > 0.01 and bowl(measure.X).min() < 1.0001


def test_a_narrow_peak_is_still_refined():
    def peak(X):
        return 1 / (1 + ((X[:, 0] - 0.5) / 0.005) ** 2)

    x = torch.tensor([0, 0.3, 0.47, 0.485, 0.494, 0.507, 0.515, 0.53, 0.7, 1]).double()[:, None]
    asked = ActiveLearner(quick(x, peak(x), noise=0), bounds=[[0], [1]], direction="maximize").ask()
    assert 0.494 < asked < 0.507


@pytest.mark.parametrize("scale", [1e-3, 1, 500])
@pytest.mark.parametrize("digits", [2, 5])
def test_a_choice_told_back_rounded_is_used_up(scale, digits):
    choices, decimals = scale * points(8, 3).numpy(), digits - round(np.log10(scale))
    told = choices[:7].round(decimals)
    learner = ActiveLearner(quick(told, bowl(told / scale), noise=1.0), choices)
    assert learner.ask().numpy().tolist() == choices[7:].tolist()
    with pytest.raises(InputError, match="only 1 points"):
        learner.ask(2)


def test_a_run_beside_a_choice_does_not_use_it_up():
    choices = points(4, 3)
    assert len(ActiveLearner(quick(choices + 1e-3, bowl(choices)), choices).ask(4)) == 4


@pytest.mark.parametrize("nothing", [[], (), np.empty(0), torch.empty(0, 2), pd.DataFrame(), {}])
def test_nothing_pending_is_no_pending(dish, nothing):
    learner = ActiveLearner(dish, points(20, 3))
    assert learner.ask(pending=nothing).equal(learner.ask())


def test_a_blackbox_sees_only_real_categories():
    def low(x):
        return np.sin(5 * np.asarray(x)[:, 0]) + [{0: 0, 1: 1, 2: 0.5}[k] for k in x[:, 1].tolist()]

    x = np.column_stack([points(18)[:, 0], np.arange(18) % 3])
    data = mf.stack_levels([(x, low(x)), (x[:6], 2 * low(x[:6]))])
    model = mf.BlackboxCoKriging(*data, low_fidelity=low, cat_dims=[1], average=False).fit()
    asked = ActiveLearner(model, bounds=[[0, 0], [1, 2]], direction="maximize").ask()
    assert asked[0].tolist() == pytest.approx([np.pi / 10, 1], abs=0.02)


def test_dates_durations_and_categories_survive_a_file(tmp_path):
    days = pd.date_range("2024-01-01", periods=9, freq="30D", tz="Europe/Oslo")
    waits = pd.to_timedelta(np.arange(9) % 4, "h")
    runs = pd.DataFrame({"day": days, "wait": waits, "site": ["north", "south", "east"] * 3})
    bounds = {"day": (days[0], days[-1]), "wait": list(waits[:3]), "site": ["east", "north"]}
    for model in quick(runs, np.sin(np.arange(9) / 2)), Kriging:
        learner = ActiveLearner(model, bounds=bounds, as_frame=True)
        mf.save(learner, tmp_path / "study.pt")
        asked = mf.load(tmp_path / "study.pt").ask()
        assert asked.equals(learner.ask()) and asked.wait[0] in waits[:3]
        assert days[0] <= asked.day[0] <= days[-1] and asked.site[0] != "south"

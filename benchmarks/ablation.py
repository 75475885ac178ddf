"""What each tuned rule buys: paired fits with it and without it, where it acts.

    python -m benchmarks.ablation

The problems are those of `compare`, with the simulators' tables. A rule for a special case, such as
extrapolation, gets the benchmark's functions in that case.
"""

import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple
from unittest import mock

import numpy as np

from benchmarks import designs, suite
from benchmarks.common import read_table, save_results
from mfgp_torch import (
    CoKriging,
    ContinuousCoKriging,
    Kriging,
    ModelWarning,
    PhIK,
    metrics,
    stack_levels,
)
from mfgp_torch.fitting.relation import compare
from mfgp_torch.priors.structures.base import Normal
from mfgp_torch.problems import branin

FUNCTIONS = {
    name: case.args
    for name, case in (suite.FUNCTIONS | suite.FRESH).items()
    if case.func is suite.function_case and case.args[1] <= 8
}
PROBLEMS = suite.FUNCTIONS | suite.TABLES | suite.FRESH | suite.SIMULATORS


class Trial(NamedTuple):
    build: Callable
    test: np.ndarray
    truth: np.ndarray
    measured: bool = False


def two_levels(function, low, top, test):
    data = stack_levels([(low, function(low)[-2]), (top, function(top)[-1])])
    return Trial(partial(CoKriging, *data), test, function(test)[-1])


def standard(name, seed):
    case = PROBLEMS[name](seed)
    return case and Trial(partial(CoKriging, *stack_levels(case.levels)), *case[1:3], case.measured)


def laid_out(design, name, seed):
    function, dim, sizes = FUNCTIONS[name]
    layouts = designs.layouts(np.random.default_rng(seed), dim, 2 * sizes[0] + 20)
    points = next(points for title, *points in layouts if title == design)
    return two_levels(function, *points) if dim > 1 else None


def scattered(name, seed, *counts):
    """A function, a generator, and cheap, test and further points."""
    (function, dim, sizes), rng = FUNCTIONS[name], np.random.default_rng(seed)
    return function, rng, *(rng.random((count, dim)) for count in (sizes[0], 300, *counts))


def clustered(name, seed):
    function, rng, low, test, top = scattered(name, seed, 6)
    return two_levels(function, low, 0.97 * rng.random(top.shape[1]) + 0.03 * top, test)


def few(name, seed):
    function, _, low, test, top = scattered(name, seed, 3 + seed % 3)
    return two_levels(function, low, top, test)


def quiet(name, seed):
    """Two accurate values that happen to vary far less than the cheap ones."""
    function, rng, low, test = scattered(name, seed)
    for _ in range(300):
        top = rng.random((2, low.shape[1]))
        if 3.5 < function(low)[-2].std() / function(top)[-1].std() < 50:
            return two_levels(function, low, top, test)
    return None


def unrelated(name, seed):
    """The problem's accurate rows, above a wave that has nothing to do with them.

    The fit is not averaged, as for a level of over 200 rows: an average has its own unrelated link.
    """
    if (case := PROBLEMS[name](seed)) is None:
        return None
    x = case.levels[0][0]
    waves = np.random.default_rng(seed).normal(0, 4 / x.shape[1] ** 0.5, x.shape[1])
    wave = np.sin((x - x.min(0)) / np.ptp(x, axis=0).clip(1e-30) @ waves + seed)
    data = stack_levels([(x, wave), case.levels[-1]])
    return Trial(partial(CoKriging, *data, average=False), case.test_X, case.test_y, case.measured)


def linear(name, seed):
    function, rng, low, test, top = scattered(name, seed, FUNCTIONS[name][1] + 4)
    slopes = rng.normal(size=low.shape[1]) * function(test)[-1].std()
    return two_levels(lambda x: (u := function(x)[-1], 1.5 * u + x @ slopes), low, top, test)


def meshes(name, seed):
    """The cheap level's error, shrinking at a random rate with a mesh size."""
    function, rng, _, test, x = scattered(name, seed, 18 * FUNCTIONS[name][1] + 12)
    if x.shape[1] > 4:
        return None
    size, levels = rng.choice([0.4, 0.2, 0.1], len(x), p=[0.5, 0.3, 0.2]), function(x)
    share = (size / 0.4) ** rng.uniform(0.8, 2.5) * (1 + 0.3 * size * np.cos(5 * x[:, 0]))
    y = levels[-1] + share * (levels[0] - levels[-1])
    build = partial(ContinuousCoKriging, np.c_[x, size], y, target_fidelity=0)
    return Trial(build, test, function(test)[-1])


def floored(name, seed):
    """One source, whose lower half has been cut off just above zero."""
    function, _, low, test = scattered(name, seed)
    middle, spread = np.median(function(test)[-1]), function(test)[-1].std()
    y, truth = (np.maximum(function(x)[-1] - middle, 1e-9 * spread) for x in (low, test))
    return Trial(partial(Kriging, low, y), test, truth)


def outlying(count, seed):
    """A few porous materials, of which four are accurate. Others lie far beyond their range."""
    if (table := read_table("cof_xe_kr.csv")) is None:
        return None
    X, low, top = suite.inputs(table, 1, 15), table["y_low_henry"], table["y_high_gcmc"]
    rows = np.random.default_rng(seed).permutation(len(X))[:count]
    data = stack_levels([(X[rows], low[rows]), (X[rows[:4]], top[rows[:4]])])
    return Trial(partial(CoKriging, *data), X, top, True)


def wrong_ensemble(count, seed):
    ensemble = cache(branin.ensemble)()
    x = np.random.default_rng(seed).permutation(ensemble.points.numpy())[:count]
    truth = branin.truth(ensemble.points).numpy()
    return Trial(partial(PhIK, x, branin.truth(x), ensemble), ensemble.points, truth)


def own_unit(fit, source, *others):
    return compare(fit, source, *others)._replace(spreads=(fit.spreads[source],), determined=True)


class Rule(NamedTuple):
    target: str
    neutral: object
    """The value that switches the rule off."""
    where: str
    trial: Callable
    problems: tuple = tuple(FUNCTIONS)

    def scores(self, name, seed):
        """The figures with the rule and without it; None if the problem has no such trial."""
        with mock.patch(f"mfgp_torch.{self.target}", self.neutral):
            without = figures.__wrapped__(self.trial, name, seed)
        return without and (figures(self.trial, name, seed), without)


@cache
def figures(make, name, seed):
    if (trial := make(name, seed)) is None:
        return None
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        mean, variance = trial.build().fit().predict(trial.test, observation_noise=trial.measured)
    return {
        "error": metrics.rrms(mean, trial.truth),
        "nlpd": metrics.nlpd(mean, variance, trial.truth) - np.log(trial.truth.std()),
        "coverage": metrics.coverage(mean, variance, trial.truth),
    }


ALL = "all problems", standard, tuple(PROBLEMS)
SIMULATORS = "simulators", standard, tuple(suite.SIMULATORS)
RULES = {
    "Mode's share": Rule("fitting.defaults.MODE_SHARE", 0.0, *ALL),
    "Tempered evidence": Rule("fitting.defaults.EVIDENCE_POWER", 1.0, *ALL),
    "Error inflation": Rule("fitting.defaults.ERROR_INFLATION", Normal(-40.0, 1.5), *ALL),
    "Straight structure": Rule("priors.structures.linear._STRAIGHT", 0, "a linear error", linear),
    "Aliased terms": Rule(
        "fitting.aliasing._UNSEEN", 0, "two sweeps", partial(laid_out, "two sweeps")
    ),
    "Extrapolation inflation": Rule(
        "solvers.extrapolation._LARGEST", 1.0, "half a range", partial(laid_out, "half range")
    ),
    "Unit of few rows": Rule("fitting.levels.compare", own_unit, "3 to 5 rows", few),
    "Unit of clustered rows": Rule("fitting.levels.compare", own_unit, "a cluster", clustered),
    "Odds of a shared unit": Rule(
        "fitting.defaults.UNIT_ODDS", 0.0, "two rows that vary little", quiet
    ),
    "Fallback on kriging": Rule(
        "fitting.defaults.CLEARLY_RELATED",
        0,
        "unrelated levels, single fit",
        unrelated,
        tuple(PROBLEMS),
    ),
    "Doubled delta method": Rule("solvers.delta_method._FACTOR", 1.0, "mesh studies", meshes),
    "Bounded variances": Rule("fitting.defaults.LARGEST_VARIANCE", 99.0, "3 to 5 rows", few),
    "Levelled regressors": Rule(
        "fitting.defaults.LEAST_REACH", 1e9, "outlying materials", outlying, (8, 12, 16)
    ),
    "Odds of the plain kernel": Rule("fitting.defaults.PLAIN_ODDS", 0.0, "functions", standard),
    "Second form": Rule("fitting.defaults.DECISIVE", 0.0, *SIMULATORS),
    "Optimism of a form": Rule("fitting.defaults.OPTIMISM", 0.0, *SIMULATORS),
    "Left-out check of a power": Rule(
        "fitting.defaults.POWER_MAY_LOSE", np.inf, "a floor of tiny values", floored
    ),
    "PhIK's held-out noise": Rule(
        "recipes.phik._DECADES", 0, "a wrong ensemble", wrong_ensemble, (8, 16, 32)
    ),
}


def rows(seeds=range(10, 16)):
    for title, rule in RULES.items():
        for name in rule.problems:
            for seed in seeds:
                if pair := rule.scores(name, seed):
                    case = {"rule": title, "where": rule.where, "problem": name, "seed": seed}
                    yield case | pair[0] | {f"{k}_without": v for k, v in pair[1].items()}


if __name__ == "__main__":
    save_results("ablation", list(rows()))

"""Learners that between them use every field of a checkpoint, for the files of each version."""

import math
from contextlib import suppress

import numpy as np
import pandas as pd
import torch

import mfgp_torch as mf


def points(count, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).random((count, 2)))


def bowl(X):
    return 1 + (X[:, 0] - 0.8) ** 2 + (X[:, 1] - 0.4) ** 2


def diverging(X):
    return bowl(X).where(X[:, 0] < 0.6, math.nan)


def wing(runs):
    lift = 1 + np.log10(runs.speed) - (runs.sheet - 1.3) ** 2 / 10 + (runs.source == "panel") / 5
    return pd.DataFrame({"lift": lift, "drag": 1 + runs.speed / 50 + (runs.skin == "rough")})


def lift_over_drag(y):
    return y["lift"] / y["drag"]


def with_failures():
    """Failed runs, observed costs, a known noise, and a run that waits for its second try."""
    x = points(8) * torch.tensor([0.55, 1])
    model = mf.Kriging(x, bowl(x)).fit()
    learner = mf.ActiveLearner(model, bounds=[[0, 0], [1, 1]], direction="minimize")
    told = points(6, 1)
    learner.tell(told, diverging(told), cost=1 + told[:, 1])
    learner.tell(x[:1] / 2, bowl(x[:1] / 2), Yvar=1e-4)
    with suppress(ZeroDivisionError):
        learner.run(lambda X: 1 / 0, 1)
    return learner


def from_nothing():
    """A model class, labelled sources, listed and logarithmic inputs, and a derived objective."""
    learner = mf.ActiveLearner(
        mf.CoKriging,
        bounds={"speed": (1, 100), "sheet": [0.5, 1, 2, 4], "skin": ["smooth", "rough"]},
        costs={"panel": 1, "rans": 20},
        objective=lift_over_drag,
        log_inputs=["speed"],
        as_frame=True,
    )
    learner.run(wing, 1, q=7)
    return learner


def not_begun():
    """No outputs yet, so that the aims still name them as they were given."""
    aims = {"direction": {0: "minimize"}, "constraints": {1: (0.5, 0.5)}}
    return mf.ActiveLearner(mf.Kriging, points(20), **aims)


def contour():
    return mf.ActiveLearner(
        mf.Kriging(points(8), bowl(points(8))).fit(), points(20, 1), threshold=1.2
    )


def probability():
    model, inputs = mf.Kriging(points(8), bowl(points(8))).fit(), [(0, 0.5), (0.2, 1)]
    return mf.ActiveLearner(model, points(20, 1), threshold=1.2, inputs=inputs)


def with_gradients():
    learner, x = mf.ActiveLearner(mf.Kriging, points(20)), points(4, 1)
    learner.tell(x, bowl(x), dY=2 * (x - x.new_tensor([0.8, 0.4])))
    return learner


STUDIES = {
    each.__name__: each
    for each in (with_failures, from_nothing, not_begun, contour, probability, with_gradients)
}
CODE = {"from_nothing": {"objective": lift_over_drag}}
"""What `load` has to be given again."""


def answers(learner):
    """What a checkpoint has to keep: its box, its runs and what they cost.

    The next point changes with the rules, and the model of a study without data with the fit.
    """
    study, x = learner._study, learner.policy.domain.scale.box
    runs = [*study.ended, *study.open]
    flags = [[run.cost, run.observed, run.failed, run.last_try] for run in runs]
    parts = [x, study.rows(runs), x.new_tensor(flags), learner.failed, x.new_tensor(learner.spent)]
    parts += [part for step in learner.history for part in (step.X, step.y)]
    parts += [run.slopes for run in runs if run.slopes is not None]
    return parts + [run.noise for run in runs if run.noise is not None]

"""Choose between models without a test set."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from mfgp_torch import metrics
from mfgp_torch.data.arrays import ArrayLike
from mfgp_torch.data.training import row_variances, training_data
from mfgp_torch.errors import InputError
from mfgp_torch.models.cokriging import CoKriging
from mfgp_torch.models.common_correlation import CommonCorrelationFusion
from mfgp_torch.models.cophik import CoPhIK
from mfgp_torch.models.independent_discrepancy import IndependentDiscrepancyFusion
from mfgp_torch.models.kriging import Kriging
from mfgp_torch.models.phik import PhIK
from mfgp_torch.models.weighted_sum import WeightedSumFusion

Candidate = Callable[..., Any]

_DEFAULTS = (
    Kriging,
    CoKriging,
    WeightedSumFusion,
    IndependentDiscrepancyFusion,
    CommonCorrelationFusion,
)


class Score(NamedTuple):
    """One model's scores on the held-out values of the top source."""

    model: str
    rmse: float
    nlpd: float
    """The mean negative log predictive density: lower is better."""
    coverage: float
    """The share inside the 95% interval."""


class Comparison(list[Score]):
    """Scores, the best log predictive density first. It prints as a table."""

    def __str__(self) -> str:
        width = max(len("model"), *(len(row.model) for row in self))
        lines = [f"{m:{width}} {e:10.4g} {n:10.4g} {c:10.0%}" for m, e, n, c in self]
        return "\n".join([f"{'model':{width}} {'rmse':>10} {'nlpd':>10} {'coverage':>10}", *lines])


def compare_models(
    train_X: ArrayLike,
    train_Y: ArrayLike,
    models: Sequence[Candidate] | Mapping[str, Candidate] = _DEFAULTS,
    *,
    folds: int = 5,
    train_Yvar: ArrayLike | None = None,
    fidelity_feature: int = -1,
) -> Comparison:
    """Cross-validate models on the top source, refitting each in every fold.

    Args:
        train_X: `n x (d + 1)` points with their source.
        train_Y: `n` or `n x 1` values.
        models: Model classes, or `functools.partial`s of them with options; a mapping names them.
            Single-source models see the top source alone, and the others every simulator's rows.
        folds: The number of folds, or of top rows if that is fewer.
        train_Yvar: The known noise variance of each row.
        fidelity_feature: The column of `train_X` that holds the source.
    """
    data = training_data(train_X, train_Y, fidelity_feature)
    top = data.source == len(data.spreads) - 1
    rows = top.nonzero()[:, 0]
    if not isinstance(folds, int) or folds < 2 or len(rows) < 3:
        raise InputError(
            f"There are {folds!r} folds and {len(rows)} rows of the top source; pass at least 2 "
            "and 3."
        )
    known = None
    if train_Yvar is not None:
        known = row_variances(train_Yvar, "train_Yvar", len(data.y), data.y.device)
    rows = rows[np.random.default_rng(0).permutation(len(rows)).tolist()]
    held_out = rows.tensor_split(min(folds, len(rows)))
    scores = []
    for name, build in _named(models).items():
        single = issubclass(_class_of(build), Kriging | PhIK | CoPhIK)
        X, options = (data.x, {}) if single else (data.X, {"fidelity_feature": fidelity_feature})
        predictions = []
        for test in held_out:
            train = (top if single else torch.ones_like(top)).index_fill(0, test, False)
            noise = {} if known is None else {"train_Yvar": known[train]}
            # A copy, or a kernel among the options would carry one fold's fit into the next.
            model = copy.deepcopy(build)(X[train], data.y[train], **noise, **options).fit()
            mean, variance = model.predict(data.x[test], observation_noise=known is None)
            predictions.append(
                torch.stack([mean, variance + (0 if known is None else known[test])])
            )
        mean, variance = torch.cat(predictions, -1)
        scored = mean, variance, data.y[rows]
        error = metrics.rmse(mean, data.y[rows])
        scores.append(Score(name, error, metrics.nlpd(*scored), metrics.coverage(*scored)))
    return Comparison(sorted(scores, key=lambda score: score.nlpd))


def _class_of(candidate: Candidate) -> type:
    found = getattr(candidate, "func", candidate)
    if not isinstance(found, type):
        raise InputError(f"models holds {candidate!r}; pass model classes, or partials of them.")
    return found


def _named(models: Sequence[Candidate] | Mapping[str, Candidate]) -> Mapping[str, Candidate]:
    named = models if isinstance(models, Mapping) else {_class_of(m).__name__: m for m in models}
    if not named or len(named) < len(models):
        raise InputError("models is empty or repeats a class; pass a mapping from names to models.")
    return named

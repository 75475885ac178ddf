"""Validate models, and choose between them, without a test set."""

import copy
from collections.abc import Callable, Mapping, Sequence
from inspect import signature
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfgp_torch import metrics
from mfgp_torch.data.arrays import ArrayLike, split_source
from mfgp_torch.errors import InputError
from mfgp_torch.models.cokriging import CoKriging
from mfgp_torch.models.common_correlation import CommonCorrelationFusion
from mfgp_torch.models.independent_discrepancy import IndependentDiscrepancyFusion
from mfgp_torch.models.kriging import Kriging
from mfgp_torch.models.outputs import outputs_of
from mfgp_torch.models.weighted_sum import WeightedSumFusion

Candidate = Callable[..., Any]
_FUSIONS = WeightedSumFusion, IndependentDiscrepancyFusion, CommonCorrelationFusion


class Score(NamedTuple):
    """One model's scores on the held-out values of the top source."""

    model: str
    rmse: float
    nlpd: float
    """The mean negative log predictive density: lower is better."""
    coverage: float
    """The share inside the 95% interval."""


class Comparison(list[Score]):
    """Scores that print as a table."""

    def __str__(self) -> str:
        width = max(len("model"), *(len(row.model) for row in self))
        lines = [f"{m:{width}} {e:10.4g} {n:10.4g} {c:10.0%}" for m, e, n, c in self]
        return "\n".join([f"{'model':{width}} {'rmse':>10} {'nlpd':>10} {'coverage':>10}", *lines])


class CrossValidation(NamedTuple):
    """Each top row as predicted without it, noise included. It prints as its table of scores."""

    model: Any
    X: Tensor
    truth: Tensor
    """`(N,)`, or `N x m` with NaN where an output is missing; so are the next four."""
    mean: Tensor
    variance: Tensor
    lower: Tensor
    upper: Tensor
    scores: Comparison
    """Those of each output, and then the baseline's."""
    baseline: Any
    """The same for `Kriging` on the top rows alone, unless that is the model."""

    def __repr__(self) -> str:
        return str(self.scores)


def cross_validate(model: Any, folds: int = 5, *, baseline: bool = True) -> CrossValidation:
    """Refit copies of a model without each fold of its top rows, and predict those.

    Repeats of a point share a fold. `baseline` also scores kriging without the cheap data.
    """
    parts = outputs_of(model)
    if isinstance(model, type) or not all(hasattr(part, "subset") for part in parts):
        raise InputError(f"model is a {type(model).__name__}; pass a model of mfgp_torch.")
    result = _validated(model, parts, type(parts[0]).__name__, folds)
    if not baseline or type(parts[0]) is Kriging:
        return result
    plain: list[Any] = []
    for part in parts:
        transform = getattr(part, "outcome_transform", getattr(part, "transform", None))
        kriging = Kriging(*_top_rows(part)[1:], outcome_transform=transform)
        plain += outputs_of(kriging)
    alone = _validated(model, plain, "Kriging, top rows alone", folds)
    return result._replace(scores=Comparison(result.scores + alone.scores), baseline=alone)


def compare_models(
    train_X: ArrayLike,
    train_Y: ArrayLike,
    models: Sequence[Candidate] | Mapping[str, Candidate] = (Kriging, CoKriging, *_FUSIONS),
    *,
    folds: int = 5,
    train_Yvar: ArrayLike | None = None,
    fidelity_feature: int | str = -1,
) -> Comparison:
    """Cross-validate models on the top source, and list the best NLPD first.

    Args:
        train_X: `n x (d + 1)` points with their source.
        train_Y: `n` or `n x 1` values.
        models: Model classes, or `functools.partial`s of them with options; a mapping names them.
            Single-source models see the top source alone, and the others every simulator's rows.
        folds: The number of folds, or of top rows if that is fewer.
        train_Yvar: The known noise variance of each row.
        fidelity_feature: The column of `train_X` that holds the source.
    """
    named = models if isinstance(models, Mapping) else {_class_of(m).__name__: m for m in models}
    if not named or len(named) < len(models):
        raise InputError("models is empty or repeats a class; pass a mapping from names to models.")
    source: Any = {"fidelity_feature": fidelity_feature}
    whole = CoKriging(train_X, train_Y, train_Yvar, max_rows=10**9, **source)
    if whole.num_outputs > 1:
        raise InputError("train_Y has several outputs; compare models on one at a time.")
    scores: list[Score] = []
    for name, build in named.items():
        single = "fidelity_feature" not in signature(_class_of(build)).parameters
        X, Y, known = _top_rows(whole)[1:] if single else (train_X, train_Y, train_Yvar)
        # A copy, so that a kernel among the options is left alone.
        model = copy.deepcopy(build)(X, Y, train_Yvar=known, **({} if single else source))
        scores += _validated(model, [model], name, folds).scores
    return Comparison(sorted(scores, key=lambda score: score.nlpd))


def _class_of(candidate: Candidate) -> type:
    found = getattr(candidate, "func", candidate)
    if not isinstance(found, type):
        raise InputError(f"models holds {candidate!r}; pass model classes, or partials of them.")
    return found


def _top_rows(model: Any) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """A mask of the most accurate rows; their inputs, values and any known noise variances."""
    (X, Y), target = model.training_rows(), getattr(model, "target_fidelity", None)
    x, fidelity = split_source(X, model.fidelity_feature)
    top, known = fidelity == model.num_sources - 1, getattr(model.likelihood, "known", None)
    if target is not None:
        distance = (fidelity - target).abs()
        top = distance == distance.min()
        top = top if top.sum() >= 3 else distance <= distance.quantile(0.2)
    if known is not None:
        known = model.physical_moments(model.train_targets, known)[1][top]
    inputs = model.columns.without(model.fidelity_feature)
    return top, inputs.mark(x[top]), Y[top], None if known is None or known.isnan().any() else known


def _held_out(model: Any, folds: int) -> dict[Any, Tensor]:
    """The `5 x m` truth, moments and 95% interval of each top row, by its point and repeat."""
    top, x, Y, known = _top_rows(model)
    numbers: dict[Any, int] = {}
    point = [numbers.setdefault(tuple(row), len(numbers)) for row in x.tolist()]
    if (count := len(numbers)) < 3 or not isinstance(folds, Integral) or folds < 2:
        raise InputError(f"There are {folds!r} folds and {count} top rows; pass at least 2 and 3.")
    X, found = model.training_rows()[0][top], Y.unsqueeze(1).repeat(1, 5, 1)
    fidelity = split_source(X, model.fidelity_feature)[1]
    for fold in np.array_split(np.random.default_rng(0).permutation(count), min(folds, count)):
        test = torch.as_tensor(np.isin(point, fold), device=x.device)
        fitted = model.subset(~top.masked_scatter(top, test)).fit()
        for value in fidelity[test].unique().tolist():
            rows = test & (fidelity == value)
            how = None if getattr(model, "target_fidelity", None) is None else value, known is None
            parts = *fitted.predict(x[rows], *how), *fitted.interval(x[rows], 0.95, *how)
            found[rows, 1:] = torch.stack(parts, 1).view_as(found[rows, 1:])
    if known is not None:
        found[:, 2] += known[:, None]
        found[:, 3:] = found[:, 1:2] + found[:, 2:3].sqrt() * x.new_tensor([[-1.96], [1.96]])
    return {(*row, point[:i].count(point[i])): found[i] for i, row in enumerate(X.tolist())}


def _validated(model: Any, parts: Sequence[Any], name: str, folds: int) -> CrossValidation:
    found, scores = [_held_out(part, folds) for part in parts], Comparison()
    keys = list(dict.fromkeys(key for own in sorted(found, key=len, reverse=True) for key in own))
    gap = torch.nan * next(iter(found[0].values()))
    table: Any = torch.cat([torch.stack([own.get(k, gap) for k in keys], 1) for own in found], -1)
    for k, columns in enumerate(table.unbind(-1)):
        truth, mean, variance, lower, upper = columns[:, columns[0].isfinite()]
        label = f"{name}: {model.outputs[k].name or k}" if model.num_outputs > 1 else name
        errors = metrics.rmse(mean, truth), metrics.nlpd(mean, variance, truth)
        inside = (lower <= truth) & (truth <= upper)
        scores.append(Score(label, *errors, float(inside.double().mean())))
    X = gap.new_tensor(keys)[:, :-1]
    return CrossValidation._make([model, X, *table.squeeze(-1), scores, None])

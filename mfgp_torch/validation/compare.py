"""Validate models, and choose between them, without a test set."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfgp_torch import metrics
from mfgp_torch.data.arrays import ArrayLike, split_source
from mfgp_torch.data.dataset import Dataset
from mfgp_torch.errors import InputError, name_rows
from mfgp_torch.models.cokriging import CoKriging
from mfgp_torch.models.components import PrincipalComponents
from mfgp_torch.models.correlated import CorrelatedOutputs
from mfgp_torch.models.fusion import (
    CommonCorrelationFusion,
    IndependentDiscrepancyFusion,
    WeightedSumFusion,
)
from mfgp_torch.models.kriging import Kriging
from mfgp_torch.models.model import Model
from mfgp_torch.models.outputs import MultiOutput, outputs_of
from mfgp_torch.models.series import FieldSeries
from mfgp_torch.models.transforms import Prediction

Candidate = Callable[..., Model]
Refittable = Model | PrincipalComponents | CorrelatedOutputs
Validated = Refittable | MultiOutput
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

    left_out: Sequence[int] = ()
    """The positions, among the top rows, of the outliers that the scores leave out."""

    def __str__(self) -> str:
        width = max(len("model"), *(len(row.model) for row in self))
        lines = [f"{m:{width}} {e:10.4g} {n:10.4g} {c:10.0%}" for m, e, n, c in self]
        if self.left_out:
            rows = name_rows(list(self.left_out))
            lines.append(f"These leave out top {rows}, which the fit discounts as wrong.")
        return "\n".join([f"{'model':{width}} {'rmse':>10} {'nlpd':>10} {'coverage':>10}", *lines])


class CrossValidation(NamedTuple):
    """Each top row as predicted without it, noise included. It prints as its table of scores."""

    model: Validated | FieldSeries
    X: Tensor
    truth: Tensor
    """`(N,)`, or `N x m` with NaN where an output is missing; so are the next four."""
    mean: Tensor
    variance: Tensor
    lower: Tensor
    upper: Tensor
    scores: Comparison
    """Those of each output, and then the baseline's."""
    baseline: "CrossValidation | None"
    """The same for `Kriging` on the top rows alone, unless that is the model or they are sums."""

    def __repr__(self) -> str:
        return str(self.scores)


class _HeldOut(NamedTuple):
    X: Tensor
    table: Tensor
    """The `5 x N x m` truth, moments and 95% interval of the top rows."""
    outliers: Tensor
    """An `N x m` mask."""


def cross_validate(
    model: Validated | FieldSeries, folds: int = 5, *, baseline: bool = True
) -> CrossValidation:
    """Refit copies of a model without each fold of its top rows, and predict those.

    Repeats of a point share a fold, and so do a station's readings in a series. `baseline` also
    scores kriging without the cheap data, except for footprints and series. The scores leave out
    the rows that the fit discounts as outliers, and say so.
    """
    if isinstance(model, FieldSeries):
        return _by_station(model, folds)
    parts: list[Refittable] = [model] if isinstance(model, CorrelatedOutputs) else outputs_of(model)
    if not all(isinstance(part, Refittable) for part in parts):
        raise InputError(f"model is a {type(model).__name__}; pass a model of mfgp_torch.")
    held = _held_out(parts, folds)
    result = _scored(model, held, type(parts[0]).__name__)
    at_points = _top_rows(parts[0])[1].operator.pointwise
    if not (baseline and at_points) or type(parts[0]) is Kriging:
        return result
    singles = outputs_of(model.independent if isinstance(model, CorrelatedOutputs) else model)
    if min(int(_top_rows(part)[0].sum()) for part in singles) < 3:
        return result
    plain = [each for part in singles for each in outputs_of(_baseline(part))]
    theirs = _held_out(plain, folds)._replace(outliers=held.outliers)
    alone = _scored(model, theirs, "Kriging, top rows alone")
    result.scores.extend(alone.scores)
    return result._replace(baseline=alone)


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
    source = {"fidelity_feature": fidelity_feature}
    whole = CoKriging(
        train_X, train_Y, train_Yvar, max_rows=10**9, fidelity_feature=fidelity_feature
    )
    if whole.num_outputs > 1:
        raise InputError("train_Y has several outputs; compare models on one at a time.")
    found: list[tuple[Model, _HeldOut, str]] = []
    for name, build in named.items():
        single = _class_of(build)._fidelity == "none"
        X, Y, known = _alone(whole) if single else (train_X, train_Y, train_Yvar)
        # A copy, so that a kernel among the options is left alone.
        model = copy.deepcopy(build)(X, Y, train_Yvar=known, **({} if single else source))
        found.append((model, _held_out([model], folds), name))
    # All are scored on the same rows: those that none of them discounts.
    scores = Comparison()
    for model, held, name in found:
        masks = [other.outliers for _, other, _ in found if len(other.X) == len(held.X)]
        own = _scored(model, held._replace(outliers=torch.stack(masks).any(0)), name).scores
        scores.extend(own)
        scores.left_out = own.left_out
    scores.sort(key=lambda score: score.nlpd)
    return scores


def _class_of(candidate: Candidate) -> type[Model]:
    found = getattr(candidate, "func", candidate)
    if not (isinstance(found, type) and issubclass(found, Model)):
        raise InputError(f"models holds {candidate!r}; pass model classes, or partials of them.")
    return found


def _top_rows(model: Refittable) -> tuple[Tensor, Dataset]:
    """A mask of the most accurate rows, and those rows; one output's are transformed."""
    data = model._all_rows()
    fidelity = split_source(data.X, model.fidelity_feature)[1]
    top: Tensor = fidelity == model.num_sources - 1
    if (target := getattr(model, "target_fidelity", None)) is not None:
        distance = (fidelity - target).abs()
        top = distance == distance.min()
        top = top if top.sum() >= 3 else distance <= distance.quantile(0.2)
    rows = data.take(top)
    return top, replace(rows, noise=None) if rows.known_noise.isnan().any() else rows


def _alone(model: Refittable) -> tuple[Tensor, Tensor, Tensor | None]:
    """The arguments of a single-source model of the most accurate rows."""
    rows, column = _top_rows(model)[1], model.fidelity_feature
    return rows.columns.without(column).mark(split_source(rows.X, column)[0]), rows.Y, rows.noise


def _baseline(model: Model | PrincipalComponents) -> Model:
    """Kriging of the most accurate rows, under the same outcome transform."""
    (X, Y, noise), outcome = _alone(model), model._outcome
    if isinstance(model, PrincipalComponents):
        return Kriging(X, Y, outcome_transform=outcome.transform)
    rows, options = _top_rows(model)[1], dict[str, ArrayLike](outliers=model._spec.outliers)
    if model.num_sources - 1 in model._varying_sources() and noise is None:
        options["noise"] = "varying"
    if outcome.transform is None or outcome.transform._is_linear:
        # This changes no fit, and may need the source column that kriging lacks.
        options["train_dY"] = None if rows.dY is None else rows.dY * outcome.scale
        known = outcome.prediction(rows.y, rows.known_noise, rows.X).moments()[1]
        return Kriging(
            X, outcome.physical(rows.y, rows.X), None if noise is None else known, **options
        )
    kriging = Kriging(X, Y, noise, train_dY=rows.dY, **options)
    kriging.outcome_transform = outcome.transform
    return kriging


def _folds(identities: Tensor, folds: int) -> list[Tensor]:
    """A mask of the rows in each fold. Those that observe the same thing stay together."""
    numbers: dict[tuple[float, ...], int] = {}
    point = [numbers.setdefault(each, len(numbers)) for each in map(tuple, identities.tolist())]
    if (count := len(numbers)) < 3 or not isinstance(folds, Integral) or folds < 2:
        raise InputError(f"There are {folds!r} folds and {count} top rows; pass at least 2 and 3.")
    parts = np.array_split(np.random.default_rng(0).permutation(count), min(folds, count))
    return [torch.as_tensor(np.isin(point, part), device=identities.device) for part in parts]


def _by_station(series: FieldSeries, folds: int) -> CrossValidation:
    """Each reading that is neither missing nor discounted, in the order of the times."""
    data = series.stations._dataset
    found = series.readings.repeat(5, 1, 1)
    for test in _folds(data.operator.identities(data.X), folds):
        fitted = series.without_stations(test).fit()
        held = fitted._prediction(data.take(test).as_given(), data.noise is None, None)
        if data.noise is not None and isinstance(held, Prediction):
            held = held._replace(variance=held.variance + data.known_noise[test])
        found[1:, :, test] = torch.stack([*held.moments(), *held.interval(0.95)])
    present = ~series.readings.isnan() & ~series.discounted
    X, table = data.X[present.nonzero()[:, 1]], found[:, present]
    return CrossValidation._make([series, X, *table, Comparison([_score("CoPhIK", table)]), None])


def _score(label: str, table: Tensor) -> Score:
    truth, mean, variance, lower, upper = table
    errors = metrics.rmse(mean, truth), metrics.nlpd(mean, variance, truth)
    return Score(label, *errors, float(((lower <= truth) & (truth <= upper)).double().mean()))


def _discounted(model: Refittable) -> Tensor | None:
    """An `n x m` mask of the values that a model's fit has discounted; None before any fit."""
    present = ~model._all_rows().Y.isnan()
    if isinstance(model, CorrelatedOutputs):
        singles = outputs_of(model.independent)
    else:
        first = model.latent.models[0] if isinstance(model, PrincipalComponents) else model
        singles = [first] * present.shape[1]
    mask = torch.zeros_like(present)
    for k, single in enumerate(singles):
        if single.fit_result is None:
            return None
        mask[present[:, k].nonzero()[list(single.fit_result.outliers), 0], k] = True
    return mask


def _by_row(model: Refittable, folds: int) -> dict[tuple[float, ...], Tensor]:
    """The `5 x m` table of each top row, and then whether it is an outlier, by point and repeat."""
    top, data = _top_rows(model)
    x, fidelity = split_source(data.X, model.fidelity_feature)
    found = model.training_rows()[1][top].unsqueeze(1).repeat(1, 5, 1)
    continuous = getattr(model, "target_fidelity", None) is not None
    tests, votes = _folds(data.operator.identities(x), folds), torch.zeros_like(found[:, 0])
    for test in tests:
        kept = ~top.masked_scatter(top, test)
        fitted = model.subset(kept).fit()
        if (wrong := _discounted(fitted)) is not None:
            votes[~test] += wrong[top[kept]]
        for value in fidelity[test].unique().tolist():
            rows = test & (fidelity == value)
            asked = replace(data, X=x).take(rows).as_given()
            held = fitted._prediction(asked, value if continuous else None, data.noise is None)
            if data.noise is not None and isinstance(held, Prediction):
                held = held._replace(variance=held.variance + data.known_noise[rows])
            parts = *held.moments(), *held.interval(0.95)
            found[rows, 1:] = torch.stack(parts, 1).view_as(found[rows, 1:])
    # For a model that has not been fitted, most of the folds that saw a row have to agree.
    wrong = _discounted(model)
    outliers = votes > (len(tests) - 1) / 2 if wrong is None else wrong[top]
    found = torch.cat([found, outliers.unsqueeze(1)], 1)
    places = list(map(tuple, data.X.tolist()))
    return {(*place, places[:i].count(place)): found[i] for i, place in enumerate(places)}


def _held_out(parts: Sequence[Refittable], folds: int) -> _HeldOut:
    """Join the outputs of several models, which may have different rows."""
    found = [_by_row(part, folds) for part in parts]
    keys = list(dict.fromkeys(key for own in sorted(found, key=len, reverse=True) for key in own))
    gap = torch.nan * next(iter(found[0].values()))
    table = torch.cat([torch.stack([own.get(k, gap) for k in keys], 1) for own in found], -1)
    return _HeldOut(gap.new_tensor(keys)[:, :-1], table[:-1], table[-1] == 1)


def _scored(model: Validated, held: _HeldOut, name: str) -> CrossValidation:
    scores = Comparison()
    scores.left_out = held.outliers.any(1).nonzero()[:, 0].tolist()
    for k, columns in enumerate(held.table.unbind(-1)):
        label = f"{name}: {model.outputs[k].name or k}" if model.num_outputs > 1 else name
        if (used := columns[0].isfinite() & ~held.outliers[:, k]).any():
            scores.append(_score(label, columns[:, used]))
        else:  # Only the cheap sources give this output.
            scores.append(Score(label, *[torch.nan] * 3))
    return CrossValidation._make([model, held.X, *held.table.squeeze(-1), scores, None])

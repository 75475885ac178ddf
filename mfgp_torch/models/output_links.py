"""Find which outputs follow which, and fit what each leaves unexplained."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from gpytorch.models import ExactGP
from scipy.stats import f as fisher
from torch import Tensor

from mfgp_torch.data.arrays import split_source, with_source
from mfgp_torch.solvers.coregional import Coregional, Link, OwnProcess
from mfgp_torch.solvers.dense import DenseProcess
from mfgp_torch.solvers.distribution import marginals
from mfgp_torch.solvers.least_squares import LeastSquares
from mfgp_torch.solvers.process import whiten

_BY_CHANCE = 0.02
"""The probability that an unrelated output is taken to follow one of the others."""
_WORTH = 0.5
"""A link has to leave at most this share of an output's variance, since both are estimates."""
_WORTH_UNSEEN = 0.02
"""The same with no accurate row. Only a nearly exact link says that outputs share their bias."""
_MOST_LEADERS, _MOST_ROWS, _PROBES, _REFITS = 3, 600, 256, 2


class Following(NamedTuple):
    """How one output leans on others. Without a `residual`, only its errors do."""

    leaders: list[int]
    slopes: Tensor
    correlation: float
    residual: ExactGP | None


def find_links(models: Sequence[ExactGP]) -> list[Following | None]:
    """From fitted, independent models. The outputs with more rows lead."""
    found: list[Following | None] = [None] * len(models)
    order = sorted(range(len(models)), key=lambda k: -len(models[k]._dataset))
    probes = probe_points(models[order[0]])
    for place, k in enumerate(order[1:], 1):
        # An output that is itself mostly a multiple of others adds nothing to those.
        roots = [j for j in order[:place] if found[j] is None]
        model, rows = models[k], _Regressors(models[k], [models[j] for j in roots])
        if not (chosen := rows.significant()):
            continue
        leaders, slopes = [roots[j] for j in chosen], rows.regression(chosen).coefficients()
        correlated = Following(leaders[:1], slopes[:0], rows.correlation(chosen[0]), None)
        leading = [models[j] for j in leaders]
        leads = _leads(leading, model._dataset.X)
        for refit in range(_REFITS):
            data = replace(model._dataset, Y=(model._dataset.y - leads @ slopes).unsqueeze(-1))
            residual = model._for_rows(data)
            residual._fit(absent=model._state.rows.absent(model._dataset.y))
            if refit < _REFITS - 1:
                whole = slice(None)
                slopes = slopes + _Regressors(residual, leading).regression(whole).coefficients()
        found[k] = Following(leaders, slopes, 0.0, residual)
        linked = marginals(joint_process(models, found), with_source(probes, probes.shape[1], k))[1]
        worth = _WORTH if model._training_data().counts[-1] else _WORTH_UNSEEN
        if linked.mean() > worth * model._marginals(probes, False)[1].mean():
            found[k] = correlated
    return found


def joint_process(models: Sequence[ExactGP], links: Sequence[Following | None]) -> Coregional:
    parts, joined = [], list[Link | None]()
    for model, link in zip(models, links, strict=True):
        own = link.residual if link and link.residual else model
        parts.append(OwnProcess(own.process, own._query, partial(_at_known_source, model)))
        doubt = None
        if link and link.residual:
            doubt = _Regressors(link.residual, [models[j] for j in link.leaders]).doubt
        joined.append(link and Link(link.leaders, link.slopes, link.correlation, doubt))
    return Coregional(parts, joined)


def probe_points(model: ExactGP) -> Tensor:
    """New points at the top source, made by pairing the inputs of different rows."""
    x = split_source(model._dataset.X, model.fidelity_feature)[0]
    generator = torch.Generator().manual_seed(0)
    rows = torch.randint(len(x), (_PROBES, x.shape[1]), generator=generator, device="cpu")
    return model._at_source(x.sort(0).values.gather(0, rows.to(x.device)), None)


def _at_known_source(model: ExactGP, X: Tensor) -> Tensor:
    if (column := model.columns.source) is None:
        return X
    x, source = split_source(X, column)
    seen = model._dataset.X[:, column].unique().flip(0)
    nearest = seen[(source.unsqueeze(-1) - seen).abs().argmin(-1)]
    return torch.cat([x[..., :column], nearest.unsqueeze(-1), x[..., column:]], -1)


def _leads(leaders: Sequence[ExactGP], X: Tensor) -> Tensor:
    """Their `n x J` means."""
    return torch.stack(
        [each._marginals(_at_known_source(each, X), False)[0] for each in leaders], -1
    )


class _Regressors:
    """The leaders' means as further terms of a model's trend, under its best single fit."""

    @torch.no_grad()
    def __init__(self, model: ExactGP, leaders: Sequence[ExactGP]) -> None:
        self.query, whole = model._query, model._regression()
        kept = ~model._state.rows.absent(whole.data.y)
        regression, X = model._state.rows.applied(whole), model._dataset.X[kept]
        source = regression.data.source
        rows = torch.cat([_thinned((source == each).nonzero()[:, 0]) for each in source.unique()])
        self.process = DenseProcess(regression.prior(), *regression.observations(rows))
        self.whitened = whiten(self.process.factor, _leads(leaders, X[rows]).T).T
        trend = self.process.trend
        self.columns, self.values = trend.unexplained(self.whitened), trend.residual()
        self.freedom = len(rows) - trend.basis.shape[1]

    def regression(self, chosen: list[int] | slice) -> LeastSquares:
        return LeastSquares(torch.column_stack([self.columns[:, chosen], self.values]))

    def correlation(self, leader: int) -> float:
        cosine = torch.cosine_similarity(self.columns[:, leader], self.values, 0, 1e-100)
        return float(cosine.clamp(-0.99, 0.99))

    def significant(self) -> list[int]:
        """The leaders, among the sets that forward selection passes, that chance explains least."""
        varies = (self.columns.norm(dim=0) > 1e-9 * self.whitened.norm(dim=0)).tolist()
        others = [j for j, varying in enumerate(varies) if varying]
        total = self.values.square().sum()
        count, chosen, best, least = len(others), list[int](), list[int](), _BY_CHANCE
        for size in range(1, min(_MOST_LEADERS, self.freedom - 2, count) + 1):
            misfits = {
                j: self.regression([*chosen, j]).quadratic for j in others if j not in chosen
            }
            chosen = [*chosen, min(misfits, key=misfits.__getitem__)]
            misfit, freedom = misfits[chosen[-1]].clamp_min(1e-20 * total), self.freedom - size
            ratio = float((total - misfit) / size / (misfit / freedom))
            # Fisher's test, allowing for the number of such sets.
            chance = fisher.sf(ratio, size, freedom) * math.comb(count, size) * size
            if chance < least:
                best, least = chosen, chance
        return best

    def doubt(self, X: Tensor, leads: Tensor) -> Tensor:
        """A root of what the slopes' error adds, which is nothing where the rows pin the output."""
        process, seen = self.process, self.query(X)
        explained, basis = process.project(seen).explained[0], process.prior.trend(seen)[1]
        whole = torch.cat([process.trend.basis, self.whitened, self.values.unsqueeze(-1)], -1)
        regressors = torch.cat([basis[..., process.seen], leads], -1)
        root = LeastSquares(whole).uncertainty(regressors, explained)
        return root[..., -leads.shape[-1] :]


def _thinned(rows: Tensor) -> Tensor:
    return rows[:: len(rows) // _MOST_ROWS + 1]

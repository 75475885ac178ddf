"""The marginal likelihood of a sum of separable terms, with its gradient in closed form.

A step is one factorisation and one inverse. With `G = K^-1 - alpha alpha'`, the gradient in any
hyperparameter is `trace(G dK) / 2`, which each term works out for its own.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mfgp_torch.data.gradients import IDENTITY, Combination
from mfgp_torch.errors import InputError
from mfgp_torch.priors.hyperparameters import Hyperparameter
from mfgp_torch.solvers.backend import HostArrays, Matrix
from mfgp_torch.solvers.correlations import Correlation
from mfgp_torch.solvers.least_squares import LeastSquares
from mfgp_torch.solvers.likelihood import (
    ByKey,
    Evaluation,
    Function,
    Rescale,
    distinct,
    positions,
    views,
)

NUGGET = 1e-13
"""The share of each prior variance that the likelihood adds, to stay smooth on exact data.

It hides any finer detail from the fit, so it has to lie near what the posterior resolves."""


class Factor(NamedTuple):
    """`base + sum(design @ value)`: a scale factor where it applies, and 1 on other rows."""

    base: np.ndarray
    parts: list[tuple[Hyperparameter, np.ndarray]]


class Product:
    """`n` fixed weights times a product of scale factors, as in an autoregressive model."""

    def __init__(self, xp: HostArrays, weights: Matrix, factors: Sequence[Factor] = ()) -> None:
        self.weights = xp.put(weights)
        self.unknowns = [each for factor in factors for each, _ in factor.parts]
        self.factors = [
            (xp.put(base), [(each.key, xp.put(design)) for each, design in parts])
            for base, parts in factors
        ]

    def forward(self, values: ByKey) -> Matrix:
        self.last, result = [], self.weights
        for value, parts in self.factors:
            for key, design in parts:
                value = value + design @ values[key]
            self.last.append(value)
            result = result * value
        return result[:, None]

    def backward(self, weights: Matrix, grads: ByKey) -> None:
        for index, (_, parts) in enumerate(self.factors):
            rest = weights[:, 0] * self.weights
            for value in self.last[:index] + self.last[index + 1 :]:
                rest = rest * value
            for key, design in parts:
                grads[key][:] += rest @ design


class Term(NamedTuple):
    """`variance * (F F') * correlation` on a run of rows, whose mean gains `(F - about) * mean`."""

    span: slice
    loading: Function
    """It gives the `n x r` loadings `F`."""
    correlation: Correlation
    variance: Hyperparameter | None = None
    mean: np.ndarray | None = None
    about: float = 0.0


class StandardisedRows(NamedTuple):
    """Observations, each in units of its source's spread."""

    y: np.ndarray
    basis: np.ndarray
    """`n x p` regressors of the trend."""
    known_noise: np.ndarray
    learned_noise: Sequence[tuple[Hyperparameter, np.ndarray]]
    """Each learned log variance, with ones on the rows that have it."""
    offset: Function | None = None
    """A mean with hyperparameters of its own."""
    log_units: float = 0.0
    """The sum of the logarithms of the observations' units."""
    combination: Combination = IDENTITY
    """What is observed of the rows, if some stand for slopes."""


class DenseLikelihood:
    """The trend is profiled out, or integrated out if `restricted`.

    An evaluation copies one vector to the data's device, and one back.

    Args:
        xp: The array backend.
        rows: The data.
        terms: The covariance.
        restricted: Whether to use the restricted likelihood.
        nugget: The share of each prior variance that is added to it.
    """

    def __init__(
        self,
        xp: HostArrays,
        rows: StandardisedRows,
        terms: Sequence[Term],
        restricted: bool,
        nugget: float = NUGGET,
    ) -> None:
        self.xp, self.rows, self.terms = xp, rows, terms
        self.restricted, self.least_nugget, self.combination = restricted, nugget, rows.combination
        count, pick = len(rows.y), rows.combination.pick
        self.y, self.known_noise = xp.put(rows.y), pick(xp.put(rows.known_noise))
        self.size = len(self.known_noise)
        variances = [term.variance for term in terms] + [each for each, _ in rows.learned_noise]
        parts: list[Function | Correlation] = [rows.offset] if rows.offset else []
        parts += [part for term in terms for part in (term.loading, term.correlation)]
        self.unknowns = distinct([*variances, *(each for part in parts for each in part.unknowns)])
        proportional = None not in variances and not rows.known_noise.any()
        self.variances: Sequence[Hyperparameter] = distinct(variances) if proportional else ()
        self.places = positions(self.unknowns)
        self.freedom = self.size - restricted * rows.basis.shape[1]
        self.constant = self.freedom * math.log(2 * math.pi) / 2 + rows.log_units

        self.matrix = xp.zeros(count, count)
        self.tiles = [list(xp.tiles(len(range(count)[term.span]))) for term in terms]
        self.columns = xp.put(np.column_stack([rows.basis, rows.y]))
        self.learned_noise = [(each.key, pick(xp.put(on))) for each, on in rows.learned_noise]
        self.means = [None if term.mean is None else xp.put(term.mean) for term in terms]

    def __call__(
        self, vector: np.ndarray, gradient: bool = False, rescale: Rescale | None = None
    ) -> Evaluation:
        xp = self.xp
        values = views(xp.put(vector), self.places)
        self._prepare(values)
        columns = self.combination.of_columns(self.columns)
        for nugget in (self.least_nugget, 1e-11, 1e-8, 1e-5, 1e-2):
            factor = xp.cholesky(self._assemble(nugget))
            if factor is None:
                continue
            result = xp.zeros(len(vector) + 3)
            self.trend = LeastSquares(xp.solve(factor, columns), xp=xp)
            quadratic = self.trend.quadratic + 1e-30
            total = xp.lib.log(factor.diagonal()).sum()
            if self.restricted:
                total = total + self.trend.half_log_determinant
            shift = result[-2] if rescale is None else rescale(quadratic, self.freedom, xp)
            result[-3] = total + 0.5 * (quadratic / xp.lib.exp(shift) + self.freedom * shift)
            result[-2], result[-1] = shift, quadratic
            if gradient:
                weights, alpha = self._weights(factor, shift, nugget)
                self._backward(weights, alpha, nugget, values, views(result, self.places))
            result = xp.get(result)
            if not math.isnan(result[-3]):
                return Evaluation(float(result[-3]), result[:-3], *result[-2:].tolist())
        raise InputError(
            "covar_module gives a matrix that is not positive definite, or not finite."
        )

    def last_coefficient(self) -> float:
        """The generalised least squares coefficient of the last regressor, after a call."""
        return self.xp.get(self.trend.coefficients())[-1]

    def _prepare(self, values: ByKey) -> None:
        xp = self.xp
        self.noise = self.known_noise
        for key, on in self.learned_noise:
            self.noise = self.noise + xp.lib.exp(values[key]) * on
        residual = self.columns[:, -1]
        residual[:] = self.y
        if self.rows.offset:
            residual -= xp.put(self.rows.offset.forward(values))
        self.loadings = []
        for term, mean in zip(self.terms, self.means, strict=True):
            F = term.loading.forward(values)
            amplitude = 1.0 if term.variance is None else xp.lib.exp(values[term.variance.key] / 2)
            self.loadings.append((F * amplitude, amplitude))
            term.correlation.prepare(values)
            if mean is not None:
                residual[term.span] -= (F[:, 0] - term.about) * mean

    def _assemble(self, nugget: float) -> Matrix:
        matrix = self.matrix
        matrix[:] = 0
        for term, tiles, (F, _) in zip(self.terms, self.tiles, self.loadings, strict=True):
            block = matrix[term.span, term.span]
            for tile in tiles:
                outer = F[tile[0]] * F[tile[1]].T if F.shape[1] == 1 else F[tile[0]] @ F[tile[1]].T
                block[tile] += outer * term.correlation.tile(tile)
        if not self.combination.is_identity:
            tril = self.xp.lib.tril
            whole = tril(matrix) + tril(matrix, -1).T
            matrix = tril(self.combination.of_covariance(whole, nugget / 20))
            matrix = matrix.reshape(-1).reshape(self.size, self.size)  # in rows, for the view below
        diagonal = matrix.reshape(-1)[:: len(matrix) + 1]
        diagonal += nugget * diagonal + (self.noise + 1e-10 * nugget)
        return matrix

    def _weights(self, factor: Matrix, shift: Matrix, nugget: float) -> tuple[Matrix, Matrix]:
        """The lower triangle of `G` with half its diagonal, and `alpha`."""
        xp, scale = self.xp, self.xp.lib.exp(-shift / 2)
        directions = self.trend.orthogonal()
        directions[:, -1] *= self.trend.pivots[-1] * scale
        if not self.restricted:
            directions = directions[:, -1:]
        directions = xp.solve(factor, directions, transposed=True)
        weights = xp.downdated_inverse(factor, directions)
        # The nugget is a share of the diagonal, so it moves with every hyperparameter.
        weights.reshape(-1)[:: len(weights) + 1] *= (1 + nugget) / 2
        return weights, directions[:, -1] * scale

    def _backward(
        self, weights: Matrix, alpha: Matrix, nugget: float, values: ByKey, grads: ByKey
    ) -> None:
        halves = weights.diagonal() / (1 + nugget)
        for key, on in self.learned_noise:
            grads[key][:] += self.xp.lib.exp(values[key]) * (halves @ on)
        if not self.combination.is_identity:
            weights, alpha = self._on_rows(weights, nugget), self.combination.transposed(alpha)
        parts = zip(self.terms, self.tiles, self.loadings, self.means, strict=True)
        for term, tiles, (F, amplitude), mean in parts:
            block = weights[term.span, term.span]
            product = term.correlation.backward([(t, block[t]) for t in tiles[::-1]], F, grads)
            if term.variance is not None:
                grads[term.variance.key][:] += 0.5 * (F * product).sum()
            product = amplitude * product
            if mean is not None:
                product = product - (alpha[term.span] * mean)[:, None]
            term.loading.backward(product, grads)
        if self.rows.offset:
            self.rows.offset.backward(-alpha, grads)

    def _on_rows(self, weights: Matrix, nugget: float) -> Matrix:
        """`A' G A`, laid out as `_weights` gives `G`."""
        lib, transposed = self.xp.lib, self.combination.transposed
        whole = transposed(transposed(weights + weights.T).T)
        return lib.tril(whole, -1) + lib.diag(whole.diagonal()) * (1 + nugget / 20) / 2

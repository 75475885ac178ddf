"""The marginal likelihood of a sum of separable terms, with its gradient in closed form.

A step is one factorisation and one inverse. With `G = K^-1 - alpha alpha'`, the gradient in any
hyperparameter is `trace(G dK) / 2`, which each term works out for its own.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from mfgp_torch.errors import InputError
from mfgp_torch.fitting.correlations import Correlation, Stationary
from mfgp_torch.fitting.loadings import Loading
from mfgp_torch.fitting.parameters import Autograd, Hyperparameter
from mfgp_torch.fitting.priors import WeakPriors
from mfgp_torch.solvers.backend import HostArrays, Matrix

NUGGET = 1e-13
"""The share of each prior variance that the likelihood adds, to stay smooth on exact data.

It hides any finer detail from the fit, so it has to lie near what the posterior resolves."""


@dataclass
class Term:
    """`variance * (F F') * correlation` on a run of rows, whose mean gains `(F - about) * mean`."""

    span: slice
    loading: Loading
    correlation: Correlation
    variance: Hyperparameter | None = None
    mean: np.ndarray | None = None
    about: float = 0.0


@dataclass
class Rows:
    """Standardised observations."""

    y: np.ndarray
    basis: np.ndarray
    """`n x p` regressors of the trend."""
    known_noise: np.ndarray
    learned_noise: Sequence[tuple[Hyperparameter, np.ndarray]]
    """Each learned variance, with ones on the rows that have it."""
    offset: Autograd | None = None
    """A mean with hyperparameters of its own."""


class Likelihood:
    """The negative log posterior of the hyperparameters, up to a constant.

    The trend is profiled out, or integrated out if `restricted`. So is a common factor of all the
    variances, when each of them is free.

    Args:
        xp: The array backend.
        rows: The data.
        terms: The covariance.
        priors: Whether to include the hyperparameters' priors.
        restricted: Whether to use the restricted likelihood.
        log_priors: Further log densities: the priors that a user registered with GPyTorch.
        nugget: The share of each prior variance that is added to it.
    """

    def __init__(
        self,
        xp: HostArrays,
        rows: Rows,
        terms: Sequence[Term],
        priors: bool,
        restricted: bool,
        log_priors: Sequence[Autograd] = (),
        nugget: float = NUGGET,
    ) -> None:
        self.xp, self.rows, self.terms, self.least_nugget = xp, rows, terms, nugget
        self.restricted, self.log_priors = restricted, log_priors
        variances = [term.variance for term in terms] + [each for each, _ in rows.learned_noise]
        others = [rows.offset] if rows.offset else []
        for term in terms:
            others += [term.loading, term.correlation]  # type: ignore[list-item]
        everything = [*variances, *(each for other in others for each in other.hyperparameters)]
        self.everything = list(dict.fromkeys(each for each in everything if each is not None))
        self.free = [each for each in self.everything if each.free]
        ends = np.cumsum([len(each.value) for each in self.free]).tolist()
        self.slices = [slice(e - len(h.value), e) for h, e in zip(self.free, ends, strict=True)]
        ties = [
            (term.variance, term.correlation.lengthscale)
            for term in terms
            if term.variance and isinstance(term.correlation, Stationary)
        ]
        self.priors = WeakPriors(dict(zip(self.free, self.slices, strict=True)), ties, priors)
        self.lower, self.upper = self.gather("lower"), self.gather("upper")
        self.profiled = not (rows.known_noise.any() or log_priors) and all(
            each is not None and each.free and not each.constrained for each in variances
        )
        self.scaled = self.where("variance", "noise") * float(self.profiled)
        size = len(rows.y)
        self.matrix = xp.zeros(size, size)
        self.tiles = [list(xp.tiles(len(range(size)[term.span]))) for term in terms]
        self.columns = np.column_stack([rows.basis, rows.y])

    def gather(self, attribute: str) -> np.ndarray:
        """One attribute of all the free hyperparameters, as a vector."""
        return np.concatenate([np.empty(0), *(getattr(each, attribute) for each in self.free)])

    def where(self, *roles: str) -> np.ndarray:
        """A mask of the free hyperparameters that have one of these roles."""
        return np.array([each.kind.role in roles for each in self.free for _ in each.value], bool)

    def assign(self, theta: np.ndarray) -> None:
        for each, where in zip(self.free, self.slices, strict=True):
            each.value = theta[where]

    def value(self, theta: np.ndarray) -> float:
        """The objective. `self.theta` is then `theta` with the best common factor applied."""
        self.assign(theta)
        self.factor = self._factorise()
        xp, size, trends = self.xp, *self.rows.basis.shape
        # One spare row, so that QR has room when the trend uses up every observation.
        whitened = np.zeros((size + 1, trends + 1), order="F")
        whitened[:size] = xp.get(xp.solve(self.factor, xp.put(self.columns)))
        self.reflectors = lapack.dgeqrf(whitened, overwrite_a=1)[:2]
        pivots = self.reflectors[0].diagonal()
        self.norm = float(pivots[-1])
        self.quadratic = quadratic = self.norm**2 + 1e-30
        total = float(np.log(xp.get(self.factor.diagonal())).sum())
        if self.restricted:
            total, size = total + float(np.log(np.abs(pivots[:-1])).sum()), size - trends
        distance, self.shift = self.priors.distance(theta), 0.0
        if self.profiled:
            self.shift = max(self.priors.best_shift(distance, self.scaled, quadratic, size), -40.0)
            shift = self.shift * self.scaled
            theta, distance = theta + shift, distance + shift
        self.theta = theta
        total += 0.5 * (quadratic / math.exp(self.shift) + size * self.shift)
        self.data_term = total
        total += self.priors.penalty(distance)
        return total - sum(float(prior.forward()) for prior in self.log_priors)

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """The objective and its gradient."""
        value = self.value(theta)
        gradient = self.priors.gradient()
        for each, where in zip(self.free, self.slices, strict=True):
            each.grad = gradient[where]
        weights, alpha = self._weights()
        halves = self.xp.get(weights.diagonal()) / (1 + self.nugget)
        for each, on in self.rows.learned_noise:
            each.grad += math.exp(each.value[0]) * (halves @ on)
        for term, tiles, (F, amplitude) in zip(self.terms, self.tiles, self.loadings, strict=True):
            block = weights[term.span, term.span]
            product = term.correlation.backward([(t, block[t]) for t in tiles[::-1]], F)
            if term.variance is not None:
                term.variance.grad += 0.5 * np.vdot(F, product)
            if term.mean is None:
                term.loading.backward(amplitude * product)
            else:
                term.loading.backward(amplitude * product - (alpha[term.span] * term.mean)[:, None])
        if self.rows.offset:
            self.rows.offset.backward(-alpha)
        for prior in self.log_priors:
            prior.backward(-1.0)
        return value, gradient

    def last_coefficient(self) -> float:
        """The generalised least squares coefficient of the last regressor, after `value`."""
        row = self.reflectors[0][self.columns.shape[1] - 2]
        return row[-1] / row[-2]

    def _factorise(self) -> Matrix:
        self.noise = self.rows.known_noise
        for each, on in self.rows.learned_noise:
            self.noise = self.noise + math.exp(each.value[0]) * on
        residual = self.columns[:, -1]
        residual[:] = self.rows.y
        if self.rows.offset:
            residual -= self.rows.offset.forward().cpu().numpy()
        self.loadings = []
        for term in self.terms:
            F = term.loading.forward()
            amplitude = 1.0 if term.variance is None else math.exp(term.variance.value[0] / 2)
            self.loadings.append((F * amplitude, amplitude))
            term.correlation.prepare()
            if term.mean is not None:
                residual[term.span] -= (F[:, 0] - term.about) * term.mean
        for nugget in (self.least_nugget, 1e-11, 1e-8, 1e-5, 1e-2):
            self.nugget = nugget
            factor = self.xp.cholesky(self._assemble())
            if factor is not None:
                return factor
        raise InputError(
            "covar_module gives a matrix that is not positive definite, or not finite."
        )

    def _assemble(self) -> Matrix:
        matrix = self.matrix
        matrix[:] = 0
        for term, tiles, (F, _) in zip(self.terms, self.tiles, self.loadings, strict=True):
            block, F = matrix[term.span, term.span], self.xp.put(F)
            for tile in tiles:
                outer = F[tile[0]] * F[tile[1]].T if F.shape[1] == 1 else F[tile[0]] @ F[tile[1]].T
                block[tile] += outer * term.correlation.tile(tile)
        diagonal = matrix.reshape(-1)[:: len(matrix) + 1]
        diagonal += self.nugget * diagonal + self.xp.put(self.noise + 1e-10 * self.nugget)
        return matrix

    def _weights(self) -> tuple[Matrix, np.ndarray]:
        """The lower triangle of `G` with half its diagonal, and `alpha`."""
        xp, scale = self.xp, math.exp(-self.shift / 2)
        directions = lapack.dorgqr(*self.reflectors)[0][:-1]
        directions[:, -1] *= self.norm * scale
        if not self.restricted:
            directions = directions[:, -1:]
        directions = xp.solve(self.factor, xp.put(directions), transposed=True)
        weights = xp.downdated_inverse(self.factor, directions)
        # The nugget is a share of the diagonal, so it moves with every hyperparameter.
        weights.reshape(-1)[:: len(weights) + 1] *= (1 + self.nugget) / 2
        return weights, xp.get(directions[:, -1]) * scale

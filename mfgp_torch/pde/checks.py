"""Judge a solution by what it was not fitted to: the equation between the collocation points.

The residual there drives the linearised equation for the error. Solving that roughly
turns a residual in any units into an error.
"""

import math
from typing import NamedTuple

import torch
from scipy.stats import chi2
from torch import Tensor

from mfgp_torch.pde.gram import means
from mfgp_torch.pde.metric import local_kernels, volumes_of
from mfgp_torch.pde.newton import Outcome
from mfgp_torch.pde.posterior import CollocationProcess, LinearCondition, LinearSystem
from mfgp_torch.pde.prior import Prior, stationary_prior, stretched
from mfgp_torch.pde.stability import Growing, growth

_CHECKED_ROWS = 500  # per condition
_ERROR_NUGGET = 1e-3  # Large, so that the error's prior averages over the residual's ripple.
_FINER = 0.7
LARGEST_ERROR = 0.01  # The estimate runs low once the error is large.
_LARGEST_RESIDUAL = _LARGEST_DEVIATION = 0.05
_LARGEST_FREEDOM = 0.025
_REFINE = "Use more points (adapt=True adds them), and pass no prior or refine=True"


class Verdict(NamedTuple):
    """What the checks found. Sizes are root mean squares, as shares of the solution's spread."""

    outcome: Outcome
    spread: Tensor  # of each unknown
    error: float = 0.0
    deviation: float = 0.0  # the posterior's, before widening
    misfit: float = 0.0  # of noisy values, in standard deviations; zero if chance explains it
    widening: float = 1.0  # the factor on the variance that makes the error bars cover these
    distrust: float = 1.0  # the factor by which the error's first estimate was found too low

    @property
    def converged(self) -> bool:
        """Whether the steps died out at a function that meets the conditions at their points."""
        return self.outcome.settled and not self.outcome.relative_residual > _LARGEST_RESIDUAL

    def distrusted(self, factor: float) -> "Verdict":
        error, widening = factor * self.error, factor**2 * self.widening
        return self._replace(error=error, widening=widening, distrust=factor * self.distrust)

    def total_error(self) -> float:
        """With what the conditions leave open: an exact fit to noisy or few data is still off."""
        problem = self.outcome.problem
        equations = sum(problem.equations[k].width for k in problem.interior)
        inverse = problem.is_noisy() or problem.constants or equations < len(problem.priors)
        return math.hypot(self.error, self.deviation if inverse else 0.0)

    def complaint(self, max_steps: int) -> str | None:
        """Why the solution should not be trusted, and what to do; None if it passed."""
        *_, residual, steps, settled = self.outcome
        if not self.converged:
            cause = "no step improves on it. Pass initial=, or a larger nugget"
            if settled:
                cause = "conditions cannot all be met. If they agree with each other, pass initial="
            elif steps == max_steps:
                cause = "it was still moving. Raise max_steps, or pass initial="
            return (
                f"The solution has not converged after {steps} step(s), with a relative residual "
                f"of {residual:.2g}: {cause}. It may also have features too fine. {_REFINE}."
            )
        if not self.outcome.system.determined:
            return "The conditions do not determine every unknown constant; fix one, or add data."
        if self.misfit:
            return (
                f"The solution misses noisy Values by {self.misfit:.2g} standard deviations. Check "
                "their noise and the equation; a constant that is a torch.nn.Parameter is fitted."
            )
        if not self.error <= LARGEST_ERROR:
            return (
                "The equation or its boundary values do not hold between the points, which puts "
                f"the error at {min(self.error, 1):.0%} of the solution's spread, or more. "
                f"{_REFINE}."
            )
        if not self.deviation <= _LARGEST_DEVIATION:
            return (
                f"The solution is uncertain by {self.deviation:.0%} of its spread. "
                f"A boundary condition may be missing, or the points too far apart. {_REFINE}."
            )
        if self.outcome.problem.interior and _freedom(self.outcome) > _LARGEST_FREEDOM:
            return (
                "Other solutions meet these conditions too, so the error bars rest on the prior. "
                "Add any missing boundary or initial condition, equation, or data for a constant."
            )
        return None


def shares_of(outcome: Outcome, X: Tensor) -> Tensor:
    """The weights of a sample of the points in a mean over the domain."""
    graded = local_kernels(outcome.system.priors)
    return volumes_of(X) if graded else torch.ones_like(X[:, 0]) / len(X)


def spreads(outcome: Outcome, X: Tensor) -> tuple[Tensor, Tensor]:
    """Each unknown's mean and standard deviation over `X`, with a floor for one that is flat."""
    problem, system = outcome.problem, outcome.system
    values = system.state(X, system.values)
    floors = 0.02 * (values - means(system.priors, X, system.values)).abs() + 1e-8 * values.abs()
    level = values @ (shares := shares_of(outcome, X))
    spread = _rms(values - level[:, None], shares).maximum(floors.mean(1)).clamp_min(1e-40)
    # In a system, a flat unknown is measured by the size at which it would rival the others.
    for row in (system.rows[k] for k in problem.interior[:1]):
        sizes = row.by_point(row.slopes).abs().mean(1)
        weights = spread.new_zeros(len(spread), sizes.shape[1])
        for partial, size in zip(row.partials, sizes, strict=True):
            weights[partial.unknown] += size / problem.width[list(partial.inputs)].prod()
        rival = (spread @ weights / weights).where(weights > 0, torch.inf).amin(1)
        spread = spread.maximum(0.02 * rival.nan_to_num(posinf=0.0))
    return level, spread.maximum(problem.least_spread)


def check(outcome: Outcome) -> Verdict:
    """Estimate the error of a solution, and test its misfit to noisy values."""
    problem, system = outcome.problem, outcome.system
    rows = [_defect(outcome, k) for k in range(len(system.rows))]
    sample = (row.thinned(200 if k in problem.interior else 10) for k, row in enumerate(rows))
    X = torch.cat([row.points for row in sample])
    spread = spreads(outcome, X)[1]
    errors = _error_field(outcome, rows, spread, X)
    deviations = _deviations(system, X)
    # The estimate typically runs low by half.
    factor, misfit = 2 * float((errors / deviations).quantile(0.9, dim=1).max()), 0.0

    for row, residuals in zip(system.rows, outcome.residuals, strict=True):
        noisy, k = row.noise > 0, row.partials[0].unknown
        scores = residuals[noisy].square() / (row.noise[noisy] + (1e-3 * spread[k]) ** 2)
        if noisy.any() and scores.sum() > max(chi2.isf(1e-4, len(scores)), 2 * len(scores)):
            misfit = max(misfit, float(scores.mean().sqrt()))
            factor = max(factor, float(_rms(residuals[noisy]) / _rms(deviations[k])))
    # An uncalibrated prior's variance may be in the wrong units.
    units = (system.likeliest_scale() / system.scale) ** 0.5 * bool(system.rhs.any())
    sizes = _rms(torch.stack([errors, units * deviations]), shares_of(outcome, X)) / spread
    error, deviation = sizes.amax(1).tolist()
    deviation *= bool(problem.interior)
    return Verdict(outcome, spread, error, deviation, misfit, max(factor, 1) ** 2)


def _error_field(
    outcome: Outcome, defects: list[LinearCondition], spread: Tensor, X: Tensor
) -> Tensor:
    """The size of each unknown's error at `X`, from the linear conditions on it."""
    problem, system, width = outcome.problem, outcome.system, outcome.problem.width
    local, rising, fields = local_kernels(system.priors), growth(outcome), []
    if not local:
        lengths = 2 * system.priors[0].lengthscale(width)
        lengths, nu = lengths.clamp(3 * problem.spacing * width, 0.4 * width), max(problem.order, 2)
        rough = [stationary_prior(lengths, nu + 1.5, 0 * size, 0.05 * size) for size in spread]
        fields.append(LinearSystem(rough, defects, 1.0, _ERROR_NUGGET).state(X, system.values))
    if local or rising:
        # That prior can follow neither a thin front nor an error that grows. The solution's own
        # can, if it is shorter, held more tightly, and held at the collocation points too.
        kernels = [stretched(p, torch.full_like(width, _FINER)).covar_module for p in system.priors]
        priors = [Prior(Growing(kernel, *rising) if rising else kernel) for kernel in kernels]
        rows = [defects[k] for k in problem.free_regions() if k in problem.interior]
        for k, (row, residuals) in enumerate(zip(system.rows, outcome.residuals, strict=True)):
            rhs = -residuals.nan_to_num(0.0, 0.0, 0.0).where(row.noise == 0, 0.0)
            tied = k in problem.interior and k not in problem.free_regions()
            rows.append(defects[k] if tied else row.thinned(len(rhs), rhs=rhs, sensitivity=None))
        finer = LinearSystem(priors, rows, system.scale, system.nugget / 100)
        fields.append(finer.state(X, system.values))
    return torch.stack(fields).abs().amax(0)


def _freedom(outcome: Outcome) -> float:
    """The share of a generic function's standard deviation that the conditions leave open.

    The solution's own prior cannot show it: where anything fits, the evidence favours the flattest.
    """
    problem, system, *_ = outcome
    pairs = zip(system.rows, problem.equations, strict=True)
    rows = [row.thinned(_CHECKED_ROWS // part.width, noise=0 * row.noise) for row, part in pairs]
    X = torch.cat([row.thinned(200).points for row in rows])
    spacing = sum(len(rows[k].points) for k in problem.interior) ** (-1 / X.shape[1])
    sizes, lengths = spreads(outcome, X)[1], max(0.25, 3 * spacing) * problem.width
    generic = [stationary_prior(lengths, torch.inf, 0 * size, size) for size in sizes]
    return float((_rms(_deviations(LinearSystem(generic, rows, 1.0, 1e-10), X)) / sizes).max())


def _deviations(system: LinearSystem, X: Tensor) -> Tensor:
    views = (CollocationProcess(system, k) for k in range(len(system.priors)))
    return torch.stack([view.variance(view.project(X)) for view in views]).sqrt()


def _defect(outcome: Outcome, k: int) -> LinearCondition:
    """The linear condition that condition `k` sets on the error."""
    problem, system, residuals = outcome.problem, outcome.system, outcome.residuals[k]
    part, row = problem.equations[k], system.rows[k]
    count = _CHECKED_ROWS // part.width
    if k in problem.interior:
        if len(X := problem.fresh_points(k, outcome.state[k], count)):
            residuals, slopes, _ = part.linearise(system.state(X, part.partials), [], X)
            defined = (residuals + slopes.sum(0)).isfinite()
            slopes, rhs = slopes.where(defined, 0.0), -residuals.where(defined, 0.0)
            return LinearCondition(part.partials, points=X, slopes=slopes, rhs=rhs, noise=0 * rhs)
        # Without fresh points, leave each of its own out in turn.
        own = torch.arange(len(residuals), device=X.device) + sum(map(len, outcome.residuals[:k]))
        residuals = -system.weights[own] / system.inverse_root(own).square().sum(1)
    rhs = -residuals.nan_to_num(0.0, 0.0, 0.0).where(row.noise == 0, 0.0)
    return row.thinned(count, rhs=rhs, sensitivity=None)


def _rms(values: Tensor, shares: Tensor | None = None) -> Tensor:
    return (values.square().mean(-1) if shares is None else values.square() @ shares).sqrt()

"""Physics-informed kriging.

Yang, Barajas-Solano, Tartakovsky and Tartakovsky, "Physics-Informed CoKriging: A
Gaussian-Process-Regression-Based Multifidelity Method for Data-Model Convergence".
"""

from dataclasses import dataclass

import numpy as np
import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from scipy.spatial.distance import cdist
from scipy.stats import binom, chi2
from torch import Tensor

from mfgp_torch.data.training import TrainingData
from mfgp_torch.ensemble import Ensemble
from mfgp_torch.fitting.fit import Fit
from mfgp_torch.fitting.result import Estimate
from mfgp_torch.kernels.ensemble import EnsembleKernel
from mfgp_torch.means import EnsembleMean, Trend
from mfgp_torch.recipes.physics import PhysicsRecipe, RowCovariance
from mfgp_torch.solvers.dense_likelihood import DenseLikelihood, Product, StandardisedRows, Term
from mfgp_torch.solvers.least_squares import LeastSquares
from mfgp_torch.solvers.process import stable_cholesky
from mfgp_torch.solvers.regression import KnownTrendSolver, Solver

_DECADES = 8
"""How far the leave-one-out error may lower the learned noise."""


class ShiftedEnsembleMean(Trend):
    """The ensemble's mean plus an unknown constant for each variable."""

    def __init__(self, data: TrainingData, ensemble: Ensemble) -> None:
        super().__init__(data.X, ensemble.labels.geometry.variable, 0 * data.spreads, data.spreads)
        self.ensemble = ensemble

    def offset(self, X: Tensor) -> Tensor:
        return self.ensemble.mean_at(X)


@dataclass(frozen=True, kw_only=True)
class PhIKRecipe(PhysicsRecipe):
    shift_mean: bool = False

    def prior(self, data: TrainingData, solver: Solver) -> tuple[Mean, Kernel]:
        data, ensemble = self.placed(data)
        mean = ShiftedEnsembleMean(data, ensemble) if self.shift_mean else EnsembleMean(ensemble)
        kernel = EnsembleKernel(ensemble)
        # One view, so that moving the model moves the tables once.
        mean.ensemble = kernel.ensemble
        return mean, kernel

    def kernel_paths(self, kernel: Kernel) -> list[str]:
        return []

    def solver(self, given: Solver, data: TrainingData) -> Solver:
        low_rank = self.ensemble.taper is None and data.operator.pointwise
        return given if low_rank else KnownTrendSolver(max_rows=given.max_rows)

    def estimate(self, fit: Fit) -> Estimate:
        xp, kernel = fit.xp, fit.regression.covar_module

        def likelihood(rows: np.ndarray) -> DenseLikelihood:
            covariance = RowCovariance(fit, rows)
            fixed = covariance.of(kernel(covariance.x).to_dense())
            return fit.dense(rows, [Term(slice(None), Product(xp, np.ones(len(rows))), fixed)])

        optimum = fit.search(range(len(fit.spreads)), likelihood, [])
        dense, values = optimum.objective.likelihood, optimum.values
        assert isinstance(dense, DenseLikelihood)
        rows, y = dense.rows, xp.get(dense.columns[:, -1])
        K = xp.get(dense.terms[0].correlation.tile((slice(None),) * 2))
        learned = sum((np.exp(values[each]) * on for each, on in rows.learned_noise), 0 * y)
        distance, objection = optimum.point.evaluation.quadratic, None
        if len(y) >= rows.basis.shape[1] + 3:
            # The likelihood books all that is wrong with an ensemble as noise, and then ignores
            # the data. Less noise is better if it halves the error on held-out rows.
            shares = 0.1 ** np.arange(_DECADES + 1 if learned.any() and fit.options.priors else 1)
            trials = [_leave_one_out(K, rows, y, share * learned) for share in shares]
            errors = np.square([gaps for gaps, _ in trials]).sum(1)
            best = errors.argmin() if errors.min() < errors[0] / 2 else 0
            lowered = [
                (each, values[each] + np.log(shares[best])) for each, _ in rows.learned_noise
            ]
            values = values.updated(pair for pair in lowered if pair[0].free)
            objection = self._held_out_objection(fit, *trials[best], shares[best] * learned)
        if learned.any() and (rows.known_noise + learned).mean() > K.diagonal().mean():
            objection = (
                "they need more noise than it has variance (pass noise= if they are that noisy)"
            )
        if distance > chi2.isf(1e-4, len(y)):
            objection = (
                f"they lie {(distance / len(y)) ** 0.5:.3g} standard deviations from its mean"
            )
        message = (
            f"The data contradict the ensemble: {objection}. PhIK's error bars are then too "
            "narrow; CoPhIK allows for a wrong or small ensemble."
        )
        return Estimate(values, [optimum], [message] if objection else [])

    def _held_out_objection(
        self, fit: Fit, gaps: np.ndarray, variances: np.ndarray, learned: np.ndarray
    ) -> str | None:
        """Say how the intervals miss held-out rows, if they do.

        Learned noise excuses a miss only if it could be the sensors': not if it is alike between
        neighbours, nor if the members cannot make up one of their own number.
        """
        rows = fit.rows(range(len(fit.spreads)), fit.options.size)
        # With a row held out, neighbours in pure noise err in opposite directions, if at all.
        apart, z = cdist(fit.unit_x[rows], fit.unit_x[rows]), gaps / variances**0.5
        alike = z @ z[np.where(apart > 0, apart, np.inf).argmin(1)] > 4 * (z @ z) / len(z) ** 0.5
        latent = (variances - learned).clip(1e-100)
        if learned.any() and (alike or _unexplained(fit) > np.median(latent)):
            z = gaps / latent**0.5
        missed = int((abs(z) > 1.96).sum())
        if binom.sf(missed - 1, len(z), 0.05) < 1e-3 or z @ z > 2 * chi2.isf(1e-3, len(z)):
            return f"{missed} of {len(z)} held-out readings fall outside the 95% intervals"
        return None


def _leave_one_out(
    K: np.ndarray, rows: StandardisedRows, y: np.ndarray, learned: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The error at each row of a prediction from the others, and its variance."""
    noise = rows.known_noise + learned + 1e-13 * (K.diagonal().mean() + 1e-10)
    matrix, basis, values = map(torch.from_numpy, (K + np.diag(noise), rows.basis, y))
    factor = stable_cholesky(matrix)
    errors, variances = LeastSquares.of(factor, basis, values).leave_one_out(factor)
    return errors.numpy(), variances.numpy()


def _unexplained(fit: Fit) -> float:
    """The mean square of what other members cannot make up of one, in the fit's spreads."""
    ensemble = fit.regression.covar_module.ensemble
    points = fit.data.X if ensemble.points is None else ensemble.points
    points, column = points[:: len(points) // 2000 + 1], ensemble.labels.geometry.variable
    members = ensemble.members_at(points).cpu().numpy()
    members = members / fit.spreads[0 if column is None else points[:, column].long().cpu()]
    held, others = np.split(members - members[-1], [min(5, len(members) // 2)])
    return float(
        np.square(held.T - others.T @ np.linalg.lstsq(others.T, held.T, rcond=None)[0]).mean()
    )

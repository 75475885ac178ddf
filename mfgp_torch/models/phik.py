"""Physics-informed kriging.

Yang, Barajas-Solano, Tartakovsky and Tartakovsky, "Physics-Informed CoKriging: A
Gaussian-Process-Regression-Based Multifidelity Method for Data-Model Convergence".
"""

import numpy as np
import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.means import Mean
from scipy.stats import chi2
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike
from mfgp_torch.data.training import Noise, TrainingData
from mfgp_torch.ensemble import Ensemble
from mfgp_torch.errors import InputError
from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.fit import Fit
from mfgp_torch.fitting.levels import fit_alone
from mfgp_torch.fitting.parameters import Values
from mfgp_torch.fitting.result import Estimate
from mfgp_torch.kernels.ensemble import EnsembleKernel, check_ensemble
from mfgp_torch.means import EnsembleMean, Trend
from mfgp_torch.models.base import KrigingBase, Settings
from mfgp_torch.models.recorded import Contents
from mfgp_torch.records import storable
from mfgp_torch.snapshot import snapshot
from mfgp_torch.solvers.dense import DenseProcess
from mfgp_torch.solvers.dense_likelihood import DenseLikelihood
from mfgp_torch.solvers.low_rank import LowRankProcess
from mfgp_torch.solvers.moments import PriorMoments
from mfgp_torch.solvers.process import Process


def ensemble_for(data: TrainingData, ensemble: Ensemble, extrapolate: str | None) -> Ensemble:
    """A view of the ensemble on the data's device, checked against the data."""
    ensemble = snapshot(check_ensemble(ensemble)).to(data.X.device)
    if extrapolate is not None:
        ensemble = ensemble.with_extrapolation(extrapolate)
    if ensemble.dim not in (None, data.X.shape[1]):
        raise InputError(
            f"train_X has {data.X.shape[1]} columns, but the ensemble has {ensemble.dim} inputs."
        )
    ensemble.mean_at(data.X)
    return ensemble


def misfit(data: TrainingData, ensemble: Ensemble) -> Tensor:
    """The size of the gap between the data and the ensemble's mean, as a one-element tensor."""
    mean, features = ensemble.evaluate(data.X)
    gap = (data.y - mean).square().mean() + features.square().sum(-1).mean() / len(mean)
    return torch.where(gap > 0, gap.sqrt(), data.spreads)


class ShiftedEnsembleMean(Trend):
    """The ensemble's mean plus an unknown constant."""

    def __init__(self, data: TrainingData, ensemble: Ensemble) -> None:
        super().__init__(data.X, None, torch.zeros_like(data.centres), misfit(data, ensemble))
        self.ensemble = ensemble

    def offset(self, X: Tensor) -> Tensor:
        return self.ensemble.mean_at(X)


@storable("PhIK")
class PhIK(KrigingBase):
    """Kriging whose mean and covariance are those of a simulation ensemble.

    Its predictions are combinations of the members, so they keep the linear constraints that the
    members obey. It trusts the ensemble entirely: if that may be wrong, use `CoPhIK`.

    Args:
        train_X: `n x d` points.
        train_Y: `n` or `n x 1` values.
        ensemble: The simulations.
        shift_mean: Whether to add the most likely constant to the mean: modified PhIK.
        train_Yvar: The known noise variance of each row.
        extrapolate: "nearest" accepts points outside the ensemble's domain.

    The other arguments are those of `Kriging`.
    """

    _contents = Contents(("ensemble", "shift_mean"), kernels=())

    def __init__(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        ensemble: Ensemble,
        shift_mean: bool = False,
        *,
        train_Yvar: ArrayLike | None = None,
        extrapolate: str | None = None,
        noise: Noise = None,
        priors: bool = True,
        average: bool = True,
        fit_size: int = 1000,
        max_rows: int = 15_000,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = None,
        multi_output: str = "independent",
    ) -> None:
        super().__init__(train_X, train_Y, train_Yvar, Settings.of(locals()))
        data = self._data()
        ensemble = ensemble_for(data, ensemble, extrapolate)
        self._dense = ensemble.taper is not None
        self.shift_mean = bool(shift_mean)
        mean: Mean = ShiftedEnsembleMean(data, ensemble) if shift_mean else EnsembleMean(ensemble)
        kernel = EnsembleKernel(ensemble)
        # One view, so that moving the model moves the tables once.
        mean.ensemble = kernel.ensemble
        self._set_prior(data, mean, kernel, True)

    @property
    def ensemble(self) -> Ensemble:
        return self.covar_module.ensemble

    def _spreads(self, data: TrainingData) -> Tensor:
        return misfit(data, self.ensemble)

    def _solve(self, X: Tensor, y: Tensor, noise: Tensor) -> Process:
        prior = PriorMoments(self.mean_module, self.covar_module)
        if self._dense:
            return DenseProcess(prior, X, y, noise, trend_variance=False)
        return LowRankProcess(prior, X, y, noise)

    def _fit(self, fit: Fit) -> Estimate:
        kernel, spread = self.covar_module, fit.spreads[0]
        component = fit.component(kernel, spread, defaults.VARIANCE, fit.freedom(0))
        optimum = fit_alone(fit, component, 0, Values())
        likelihood, values = optimum.objective.likelihood, optimum.values
        assert isinstance(likelihood, DenseLikelihood)
        evidence = _contradiction(
            likelihood, values, optimum.descents[0].point.evaluation.quadratic
        )
        if fit.options.priors:
            values = _prefer_predictive_noise(likelihood, values)
        message = (
            f"The data contradict the ensemble: {evidence}. PhIK's error bars are then too "
            "narrow; CoPhIK allows for a wrong ensemble."
        )
        return Estimate(values, [optimum], [message] if evidence else [])


def _prefer_predictive_noise(likelihood: DenseLikelihood, values: Values) -> Values:
    """Lower the learned noise if that halves the leave-one-out error.

    The likelihood books all that is wrong with an ensemble as noise, and then ignores the data.
    """
    rows, (term,) = likelihood.rows, likelihood.terms
    if not rows.learned_noise or len(rows.y) < rows.basis.shape[1] + 3:
        return values
    ((noise, on),) = rows.learned_noise
    K = likelihood.xp.get(term.correlation.tile((slice(None),) * 2)) + np.diag(rows.known_noise)
    contrasts = np.linalg.qr(rows.basis, mode="complete")[0][:, rows.basis.shape[1] :]
    spectrum, vectors = np.linalg.eigh(contrasts.T @ K @ contrasts)
    vectors, y = contrasts @ vectors, likelihood.xp.get(likelihood.columns[:, -1])
    candidates = values[noise][0] - np.log(10) * np.arange(9)
    inverses = 1 / (spectrum.clip(0)[:, None] + np.exp(candidates))
    residuals = vectors @ (inverses * (y @ vectors)[:, None]) / (vectors**2 @ inverses)
    errors = np.square(residuals).sum(0)
    if noise.free and on.all() and errors.min() < errors[0] / 2:
        return values.updated([(noise, candidates[[errors.argmin()]])])
    return values


def _contradiction(likelihood: DenseLikelihood, values: Values, distance: float) -> str | None:
    """Say how the data are too far from the ensemble to be one of its members, if they are."""
    count, rows = likelihood.size, likelihood.rows
    if distance > chi2.isf(1e-4, count):
        return f"they lie {(distance / count) ** 0.5:.3g} standard deviations from its mean"
    spread = float(likelihood.terms[0].correlation.tile((slice(None),) * 2).diagonal().mean())
    for noise, on in rows.learned_noise:
        if (rows.known_noise + np.exp(values[noise]) * on).mean() > spread:
            return "they need more noise than it has variance (pass noise= if they are that noisy)"
    return None

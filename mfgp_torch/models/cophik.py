"""Physics-informed co-kriging: a scaled ensemble plus a learned discrepancy.

Algorithm 1 is that of Yang, Barajas-Solano, Tartakovsky and Tartakovsky, "Physics-Informed
CoKriging". The marginal likelihood is equation 7 of El-Boukkouri, Garnier and Roustant,
"Multifidelity Gaussian process regression for solving nonlinear partial differential equations".
"""

import math
from dataclasses import replace

import numpy as np
import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Parameter

from mfgp_torch.data.arrays import ArrayLike
from mfgp_torch.data.training import Noise, TrainingData
from mfgp_torch.ensemble import Ensemble
from mfgp_torch.errors import InputError
from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.fit import Fit
from mfgp_torch.fitting.parameters import with_values
from mfgp_torch.fitting.result import Estimate, Level
from mfgp_torch.kernels.ensemble import EnsembleKernel
from mfgp_torch.kernels.separable import SeparableKernel
from mfgp_torch.kernels.spatial import spatial_kernel
from mfgp_torch.means import Trend
from mfgp_torch.models.base import KrigingBase, Settings
from mfgp_torch.models.phik import ensemble_for, misfit
from mfgp_torch.models.recorded import Contents
from mfgp_torch.records import storable
from mfgp_torch.solvers.correlations import General
from mfgp_torch.solvers.dense import DenseProcess
from mfgp_torch.solvers.dense_likelihood import DenseLikelihood, Term
from mfgp_torch.solvers.loadings import Factor, Product
from mfgp_torch.solvers.moments import PriorMoments
from mfgp_torch.solvers.process import Process
from mfgp_torch.solvers.realization import RealizationProcess

_FADE = 0.25
"""With `keep_certain`, the discrepancy fades below this share of the ensemble's typical spread."""


class CoPhIKKernel(SeparableKernel):
    """`widening rho^2 k_ensemble + w(x) w(x') k_discrepancy`; `w` is 1 if `fade` is 0."""

    fade: Tensor
    widening: Tensor

    def __init__(self, ensemble: Ensemble, discrepancy: Kernel, fade: Tensor) -> None:
        super().__init__([EnsembleKernel(ensemble), discrepancy], 1, None)
        self.rho = Parameter(torch.ones_like(fade))
        self.keep_certain = bool(fade > 0)
        self.register_buffer("fade", fade)
        self.register_buffer("widening", torch.ones_like(fade))

    def weight(self, x: Tensor) -> Tensor:
        """`w` at `... x n x d` points, `... x n x 1`."""
        if not self.keep_certain:
            return torch.ones_like(x[..., :1])
        spread = self.kernels[0].features(x).norm(dim=-1, keepdim=True)
        return spread / torch.hypot(spread, self.fade)

    def loadings(self, x: Tensor, source: Tensor) -> list[Tensor]:
        return [self.rho * self.widening.sqrt() * torch.ones_like(x[..., :1]), self.weight(x)]


class CoPhIKMean(Trend):
    """`rho mean_ensemble + constant`; with `keep_certain`, `mean_ensemble + w(x) constant`."""

    def __init__(self, data: TrainingData, kernel: CoPhIKKernel) -> None:
        # Scaling about the ensemble's own level keeps an offset in the data out of the constant.
        level = kernel.kernels[0].ensemble.mean_at(data.X).mean(0, keepdim=True)
        super().__init__(data.X, None, level, data.spreads)
        self.kernel = kernel

    def offset(self, X: Tensor) -> Tensor:
        mean = self.kernel.kernels[0].ensemble.mean_at(X)
        if self.kernel.keep_certain:
            return mean
        return self.centres + self.kernel.rho * (mean - self.centres)

    def basis(self, X: Tensor) -> Tensor:
        return self.spreads * self.kernel.weight(X)


@storable("CoPhIK")
class CoPhIK(KrigingBase):
    """`rho` times an ensemble's process, plus a discrepancy with a constant mean.

    Args:
        train_X: `n x d` points.
        train_Y: `n` or `n x 1` values.
        ensemble: The simulations.
        method: "marginal" maximises the likelihood of the data under the whole model.
            "realization" is the paper's Algorithm 1, which takes one member as low-fidelity data.
        train_Yvar: The known noise variance of each row.
        covar_module: The discrepancy's kernel: any GPyTorch kernel, in physical units.
        keep_certain: Whether the discrepancy vanishes where the members agree, so that values
            which they share, such as Dirichlet conditions, survive.
        extrapolate: "nearest" accepts points outside the ensemble's domain.

    The other arguments are those of `Kriging`.
    """

    _contents = Contents(
        ("ensemble", "method", "keep_certain"),
        ("covar_module.kernels.1",),
        {name: f"covar_module.{name}" for name in ("rho", "fade", "widening")},
    )

    def __init__(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        ensemble: Ensemble,
        method: str = "marginal",
        *,
        train_Yvar: ArrayLike | None = None,
        covar_module: Kernel | None = None,
        keep_certain: bool = False,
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
        if method not in ("marginal", "realization"):
            raise InputError(f"method is {method!r}; pass 'marginal' or 'realization'.")
        super().__init__(train_X, train_Y, train_Yvar, Settings.of(locals()))
        data = self._data()
        ensemble = ensemble_for(data, ensemble, extrapolate)
        data = data._replace(spreads=misfit(data, ensemble))
        self.method, self.keep_certain = method, bool(keep_certain)
        discrepancy = spatial_kernel(covar_module, data, data.spreads[0] ** 2)
        fade = _FADE * _typical_spread(ensemble, data.X) if keep_certain else data.y.new_zeros(())
        kernel = CoPhIKKernel(ensemble, discrepancy, fade)
        self._set_prior(data, CoPhIKMean(data, kernel), kernel, covar_module is None)

    @property
    def ensemble(self) -> Ensemble:
        return self.covar_module.kernels[0].ensemble

    @property
    def rho(self) -> Tensor:
        """The factor on the ensemble."""
        return self.covar_module.rho.detach().clone()

    def _spreads(self, data: TrainingData) -> Tensor:
        return misfit(data, self.ensemble)

    def _solve(self, X: Tensor, y: Tensor, noise: Tensor) -> Process:
        prior = PriorMoments(self.mean_module, self.covar_module)
        if self.method == "marginal":
            return DenseProcess(prior, X, y, noise)
        return RealizationProcess(prior, X, y, noise)

    def _fit(self, fit: Fit) -> Estimate:
        kernel, spread, xp = self.covar_module, fit.spreads[0], fit.xp
        kind, freedom = defaults.ENSEMBLE_DISCREPANCY, fit.freedom(0)
        discrepancy = fit.component(kernel.kernels[1], spread, kind, freedom).as_field()
        rho = fit.unknown(kernel, "rho", defaults.ENSEMBLE_FACTOR)
        # The likelihood subtracts the mean's offset, which holds the starting factor already.
        fit = replace(fit, mean=with_values(self.mean_module, [(rho, rho.start)]))

        def likelihood(rows: np.ndarray) -> DenseLikelihood:
            x, ones = fit.take(fit.data.x, rows), np.ones(len(rows))
            covariance = kernel.kernels[0](x).to_dense() / spread**2
            fixed = General(xp, covariance * (self.method == "marginal"))
            mean = ((self.ensemble.mean_at(x) - self.mean_module.centres) / spread).cpu().numpy()
            factor = Product(xp, ones, [Factor(0 * ones, [(rho, ones[:, None])])])
            ensemble = Term(
                slice(None), factor, fixed, None, mean * (not self.keep_certain), rho.start[0]
            )
            own = fit.term(discrepancy, rows, Product(xp, kernel.weight(x)[:, 0]))
            return fit.dense(rows, [own, ensemble])

        optimum = fit.search([0], likelihood, [discrepancy], runs=3)
        kernel.widening = torch.full_like(kernel.widening, math.exp(discrepancy.widening))  # WIDEN
        levels = [Level(discrepancy, [rho], optimum)] * (self.method == "marginal")
        return Estimate(fit.settled(optimum, [discrepancy]), [optimum], levels=levels)


def _typical_spread(ensemble: Ensemble, X: Tensor) -> Tensor:
    """The root mean variance over the ensemble's nodes, or over `X` if it has none."""
    points = X if ensemble.points is None else ensemble.points
    features = ensemble.evaluate(points[:: len(points) // 4096 + 1])[1]
    spread = features.square().sum(-1).mean().sqrt()
    if spread == 0:
        raise InputError("keep_certain needs an ensemble whose members differ somewhere.")
    return spread

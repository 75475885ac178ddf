"""Physics-informed co-kriging: a scaled ensemble plus a learned discrepancy.

Algorithm 1 is that of Yang, Barajas-Solano, Tartakovsky and Tartakovsky, "Physics-Informed
CoKriging". The marginal likelihood is equation 7 of El-Boukkouri, Garnier and Roustant,
"Multifidelity Gaussian process regression for solving nonlinear partial differential equations".
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.kernels import Kernel
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_tensor
from mfgp_torch.data.training import Noise
from mfgp_torch.ensemble import Ensemble
from mfgp_torch.ensemble.taper import KernelTaper, Taper
from mfgp_torch.errors import InputError, one_of
from mfgp_torch.fitting import defaults
from mfgp_torch.fitting.fit import Fit
from mfgp_torch.fitting.large import FirstScaleFit
from mfgp_torch.fitting.parameters import with_values
from mfgp_torch.fitting.result import Estimate, Level
from mfgp_torch.kernels.footprints import has_footprints
from mfgp_torch.kernels.spatial import one_each, spatial_kernel
from mfgp_torch.models.cophik_prior import CoPhIKKernel, CoPhIKMean, field_kernel, reach
from mfgp_torch.models.large import ARGUMENTS, PASSED, STATE, LargeSamples
from mfgp_torch.models.physics import (
    PhysicsInformed,
    RowCovariance,
    SummedLayer,
    node_moments,
    summed,
)
from mfgp_torch.models.recorded import Contents
from mfgp_torch.records import Record, storable
from mfgp_torch.solvers.dense_likelihood import DenseLikelihood, Term
from mfgp_torch.solvers.likelihood import MarginalLikelihood
from mfgp_torch.solvers.loadings import Factor, Product
from mfgp_torch.solvers.members import Layer, Layout
from mfgp_torch.solvers.moments import PriorMoments
from mfgp_torch.solvers.process import Process
from mfgp_torch.solvers.realization import RealizationProcess
from mfgp_torch.solvers.snapshots import SharedLikelihood, condition_each

_FADE = 0.25
"""With `keep_certain`, the discrepancy fades below this share of the ensemble's typical spread."""
_OWN_PART = defaults.DISCREPANCY._replace(mean=-4.0)
"""A variable's discrepancy and offset inform no other, so they are slight until needed."""
_SMALL = 100
"""With fewer members, chance correlations exceed 0.1, and a taper is learned by default."""


@storable("CoPhIK")
class CoPhIK(PhysicsInformed, LargeSamples):
    """`rho` times an ensemble's process, plus a discrepancy with a constant mean.

    Args:
        train_X: `n x d` points, or a table with the ensemble's names. Or a list of `Footprint`s,
            which may hold such points too.
        train_Y: `n` or `n x 1` values.
        ensemble: The simulations.
        method: "marginal" maximises the likelihood of the data under the whole model.
            "realization" is the paper's Algorithm 1, which takes one member as low-fidelity data.
        train_Yvar: The known noise variance of each row.
        covar_module: The discrepancy's kernel in physical units, or one per variable.
        keep_certain: Whether the discrepancy vanishes where the members agree, so that values
            which they share, such as Dirichlet conditions, survive.
        extrapolate: "nearest" accepts points outside the ensemble's domain.
        taper: Whether to learn how fast the ensemble's correlations fade with distance. By
            default it is learned for under 100 members, unless a kernel or taper is given.
        positive: Whether to model the field's square root, so that nothing predicted is negative.
        mean_as_member: Whether Algorithm 1 may also take the ensemble's mean.
        average: Whether to average over hyperparameters, which makes prediction about ten times
            slower. By default it is left out from 40 rows on, if rows times nodes exceed 1e7,
            and above 500 points in footprints.

    `num_inducing`, `num_neighbours`, `client` and `progress` are those of `SparseCoKriging`; above
    `max_rows` the solver is chosen as there. The other arguments are those of `Kriging`.
    """

    _contents = Contents(
        ("ensemble", "method", "keep_certain", *ARGUMENTS),
        ("covar_module.kernels.1",),
        {name: f"covar_module.{name}" for name in ("rho", "fade", "widening")}
        | {"mean_as_member": "mean_as_member", "positive": "positive"}
        | {"others": "_other_discrepancies"}
        | STATE,
        PASSED,
    )
    snapshots: Tensor | None = None
    """`T x n` values, NaN where missing, to which a fit is made in place of `train_Y`."""

    def __init__(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        ensemble: Ensemble,
        method: str = "marginal",
        *,
        train_Yvar: ArrayLike | None = None,
        covar_module: Kernel | Sequence[Kernel] | None = None,
        keep_certain: bool = False,
        extrapolate: str | None = None,
        taper: bool | None = None,
        positive: bool = False,
        mean_as_member: bool = False,
        noise: Noise = None,
        priors: bool = True,
        average: bool | None = None,
        fit_size: int = 1000,
        max_rows: int = 15_000,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = None,
        multi_output: str = "independent",
        num_inducing: int | None = None,
        num_neighbours: int | None = None,
        client: Any = None,
        progress: bool | None = None,
    ) -> None:
        one_of(method, "method", ("marginal", "realization"))
        data, ensemble = self._set_up(locals())
        geometry, marginal = ensemble.labels.geometry, method == "marginal"
        if not marginal and (taper or ensemble.labels.footprints or geometry.variable is not None):
            raise InputError("Algorithm 1 takes one variable at points, and learns no taper.")
        if (mean_as_member and marginal) or (taper and isinstance(ensemble.taper, Taper)):
            raise InputError("mean_as_member needs Algorithm 1, and taper an untapered ensemble.")
        self.method, self.keep_certain = method, bool(keep_certain)
        if average is None:
            footprints = ensemble.labels.footprints
            points = len(footprints.points) if footprints else 0
            rows = len(data.y) + points
            nodes = len(ensemble.columns_on(None)) if ensemble.dim else 0
            self.average = points <= 500 and (rows < 40 or rows * nodes < 1e7)
        self.mean_as_member = bool(mean_as_member)
        if taper is None and marginal and covar_module is None and ensemble.taper is None:
            taper = ensemble.num_members < _SMALL
        if taper is False and isinstance(ensemble.taper, KernelTaper):
            ensemble = ensemble.replaced(taper=None)
        if taper and ensemble.taper is None:
            correlation = field_kernel(data, ensemble, data.spreads[0]).base_kernel
            ensemble = ensemble.replaced(taper=KernelTaper(correlation))
        given = one_each(covar_module, len(data.spreads), "one per variable")
        discrepancies = [
            spatial_kernel(kernel, data, s**2) if kernel else field_kernel(data, ensemble, s)
            for kernel, s in zip(given, data.spreads, strict=True)
        ]
        for spread in data.spreads if geometry.variable is not None else ():
            discrepancies.append(constant := field_kernel(data, ensemble, spread))
            constant.base_kernel.requires_grad_(False).raw_lengthscale.add_(30.0)
        fade = _FADE * node_moments(ensemble, data.X)[1] if keep_certain else data.y.new_zeros(())
        if keep_certain and not fade.all():
            raise InputError("keep_certain needs an ensemble whose members differ somewhere.")
        kernel = CoPhIKKernel(ensemble, discrepancies, fade.squeeze())
        self._set_prior(data, CoPhIKMean(data, kernel), kernel, covar_module is None)
        own = discrepancies if self.variable is None else []
        self._set_solver(own, num_inducing, num_neighbours, client, progress)

    @property
    def _dense(self) -> bool:  # type: ignore[override]
        return self.method != "marginal" or bool(self.footprints) or self.snapshots is not None

    @classmethod
    @torch.no_grad()
    def predict_snapshots(
        cls, train_X: ArrayLike, snapshots: ArrayLike, ensemble: Ensemble, **options: Any
    ) -> tuple[Any, Any]:
        """Reconstruct many fields from the same sensors, with one fit of the hyperparameters.

        `snapshots` holds `T x n` readings, NaN where missing, and `options` go to the constructor.
        The result is that of `predict_field` with one more dimension, which a DataFrame's index
        or a DataArray's first dimension labels. Columns that are labelled by the index of
        `train_X` are matched to it.
        """
        snapshots = snapshots.to_pandas() if hasattr(snapshots, "dims") else snapshots
        labels = list(getattr(snapshots, "columns", ()))
        if hasattr(train_X, "iloc") and labels != list(range(len(labels))):
            matched = train_X.index.is_unique and set(labels) >= set(train_X.index)
            snapshots = snapshots[train_X.index] if matched else snapshots
        Y = as_tensor(snapshots, "snapshots")
        usual = Y.nanmean(0)
        if not has_footprints(train_X):
            usual = ensemble.with_extrapolation().mean_at(train_X).to(Y)
        counts, n = Y.isfinite().sum(-1), usual.numel()
        if Y.shape[1:] != (n,) or Y.isinf().any() or not (counts > 1).any():
            raise InputError(f"snapshots must be T x {n} readings, NaN in gaps; transpose n x T.")
        # The fullest snapshot sets the units, with the ensemble's mean in its gaps.
        y = Y[counts.argmax()]
        model = cls(train_X, y.where(y.isfinite(), usual.nan_to_num()), ensemble, **options)
        if model.method != "marginal":
            raise InputError("Snapshots need method='marginal'.")
        Y, model.average = Y.to(model._X), False
        Y = model.transformed_values(Y.nan_to_num(1.0)).where(Y.isfinite(), torch.nan)
        # Ten evenly spaced snapshots, or `fit_size` readings, settle the hyperparameters.
        step = max(counts.sum() / model.fit_size, (counts > 1).sum() / 10)
        model.snapshots = Y[counts > 1][:: math.ceil(step)]
        noise = model.fit().likelihood.train_noise
        moments = condition_each(model._moments(), model._X, Y, noise, model._nodes())
        mean, variance = model.physical_moments(*moments)
        index = snapshots.index if hasattr(snapshots, "iloc") else None
        leading = {getattr(index, "name", "") or "snapshot": index}
        wrap = model.ensemble.labels.wrap
        return wrap(mean, leading), wrap(variance, leading, squared=True)

    @classmethod
    def from_record(cls, record: Record) -> Self:
        taper = isinstance(record["arguments"]["ensemble"].taper, KernelTaper)
        arguments, state = record["arguments"] | {"taper": taper}, {"others": []} | record["state"]
        return super().from_record(record | {"arguments": arguments, "state": state})

    @property
    def _other_discrepancies(self) -> list[Kernel]:
        return list(self.covar_module.kernels)[2:]

    @_other_discrepancies.setter
    def _other_discrepancies(self, kernels: list[Kernel]) -> None:
        self.covar_module.kernels = self.covar_module.kernels[:2].extend(kernels)

    @property
    def ensemble(self) -> Ensemble:
        return self.covar_module.kernels[0].ensemble

    @property
    def rho(self) -> Tensor:
        """The factor on the ensemble."""
        return self.covar_module.rho.detach().clone()

    def _solve(self, X: Tensor, y: Tensor, noise: Tensor) -> Process:
        if self.method == "marginal":
            return super()._solve(X, y, noise)
        return RealizationProcess(self._moments(), X, y, noise, self.mean_as_member)

    def _layer(self, layout: Layout, base: Process | None) -> Layer:
        if self.footprints is None:
            return super()._layer(layout, base)
        layer = SummedLayer(PriorMoments(self.mean_module, self.covar_module), base, layout, None)
        layer.footprints = self.footprints
        return layer

    def _prepare_fit(self) -> None:
        super()._prepare_fit()
        # Only a model from a version-1 file has another.
        self.covar_module.widening = torch.ones_like(self.covar_module.widening)

    def _fit(self, fit: Fit) -> Estimate:
        fit = FirstScaleFit(**vars(fit))
        kernel, xp, count = self.covar_module, fit.xp, len(fit.spreads)
        kind = defaults.ENSEMBLE_DISCREPANCY if self.variable is None else _OWN_PART
        seen = [number for number, rows in enumerate(fit.rows_of) if len(rows)]
        field = replace(fit, data=reach(fit.data, self.ensemble))
        spreads = field.data.spreads.tolist()
        discrepancies = [
            field.component(each, spreads[i % count], kind, fit.freedom(i % count)).as_field()
            for i, each in enumerate(kernel.kernels[1:])
        ]
        rho, taper = fit.unknown(kernel, "rho", defaults.ENSEMBLE_FACTOR), None
        if isinstance(self.ensemble.taper, KernelTaper):
            taper = field.component(self.ensemble.taper.kernel, 1.0, kind, 1).as_discrepancy()
            taper = taper.as_field()
        fitted = {i: each for i, each in enumerate(discrepancies) if i % count in seen}
        # The likelihood subtracts the mean's offset, which holds the starting factor already.
        start = with_values(self.mean_module, [(rho, rho.start)])
        fit = replace(fit, mean=self._moments(start).mean)

        def dense(fit: Fit, rows: np.ndarray) -> DenseLikelihood:
            covariance, ones = RowCovariance(fit, rows, self.footprints), np.ones(len(rows))
            x, terms = covariance.x, []
            for own, weight in ((c, kernel.weights(x)[:, i % count]) for i, c in fitted.items()):
                if self.footprints is None:
                    terms.append(fit.term(own, rows, Product(xp, weight)))
                else:
                    total = covariance.of(weight.outer(weight) * own.spread**2, own)
                    terms.append(Term(slice(None), Product(xp, ones), total, own.variance))
            features = kernel.kernels[0].features(x)
            fixed = features @ features.mT if taper else kernel.kernels[0](x).to_dense()
            correlation = covariance.of(fixed * (self.method == "marginal"), taper)
            pattern = summed(self.ensemble, start.pattern, fit.take(fit.data.x, rows))
            mean = (pattern / covariance.spreads)[:, 0].cpu().numpy()
            factor = Product(xp, ones, [Factor(0 * ones, [(rho, ones[:, None])])])
            low = Term(slice(None), factor, correlation, None, mean, rho.start[0])
            return fit.dense(rows, [*terms, low])

        def likelihood(rows: np.ndarray) -> MarginalLikelihood:
            if self.snapshots is None:
                return dense(fit, rows)
            parts = []
            for y in self.snapshots:
                if len(present := rows[y.isfinite().cpu().numpy()[rows]]) > 1:
                    parts.append(dense(replace(fit, data=fit.data._replace(y=y)), present))
            return SharedLikelihood(parts)

        optimum = fit.search(seen, likelihood, [*fitted.values(), *filter(None, [taper])], runs=3)
        if self.variable is None:
            optimum = self._suited(fit, Level(fitted[0], [rho], optimum), 0).optimum
        values, best = fit.settled(optimum), int(np.bincount(fit.source).argmax())

        # A variable that was not observed takes the best known discrepancy, in its own spread.
        for i, other in enumerate(discrepancies):
            if i not in fitted and self._default_kernels:
                known = [values[each] for each in fitted[i - i % count + best].hyperparameters]
                values = values.updated(zip(other.hyperparameters, known, strict=True))
        averaged = self.method == "marginal"
        levels = [Level(each, [rho], optimum) for each in discrepancies if averaged]
        return Estimate(values, [optimum], levels=levels)

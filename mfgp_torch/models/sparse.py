"""Co-kriging for large samples.

Zaytsev and Burnaev, "Large Scale Variable Fidelity Surrogate Modeling", section 4.
"""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, Self

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_points, as_sources
from mfgp_torch.data.training import Noise
from mfgp_torch.errors import InputError
from mfgp_torch.fitting.fit import Fit
from mfgp_torch.fitting.objective import Objective
from mfgp_torch.fitting.parameters import Autograd, Values, with_values
from mfgp_torch.fitting.result import Level
from mfgp_torch.means import Trend
from mfgp_torch.models.cokriging import CoKriging, co_kriging_arguments
from mfgp_torch.models.recorded import Contents
from mfgp_torch.records import storable
from mfgp_torch.solvers import base_points
from mfgp_torch.solvers.moments import PriorMoments
from mfgp_torch.solvers.process import Process
from mfgp_torch.solvers.sparse import Observations, SparseProcess, Stage, SubsetOfRegressors

_SCARCE = 1000
"""A level above the lowest keeps this many rows whole, however few base points are asked for."""

_CHOICES = {"pivoted": base_points.pivoted, "random": base_points.sampled}


@storable("SparseCoKriging")
class SparseCoKriging(CoKriging):
    """`CoKriging` in time linear in the rows: each large level is summarised at base points.

    Hyperparameters are fitted to `fit_size` rows of each level. Then all rows stream through in
    chunks, in `O(n m^2)` time and `O(m^2)` memory. Scarce levels are conditioned on exactly.

    Args:
        train_X: `n x (d + 1)` points with their level; see `stack_levels`.
        train_Y: `n` or `n x 1` values.
        train_Yvar: The known noise variance of each row.
        num_inducing: `m`, the most base points of a level. More are slower and more accurate.
        inducing_points: "pivoted" Cholesky; "random", as in the paper; or the points themselves,
            either laid out as `train_X` or, without a level column, those of level 0.
        method: "corrected", or "paper" for equations 6 and 7, whose variance falls to zero far
            from the base points.
        refine: The most passes with gradients that `fit` may spend on each large level, to refine
            its hyperparameters on all of its rows.
        client: A `dask.distributed.Client` whose workers sum the chunks. It is never saved, and
            once it is closed the work is done locally.

    The other arguments are those of `CoKriging`.
    """

    _dense = False
    given_points: Tensor | None
    _contents = Contents(
        ("fidelity_feature", "link", "num_inducing", "method", "refine"),
        state={"selection": "selection", "given_points": "given_points"},
        passed={"client": ("client", False)},
    )
    # During a fit, the stages built so far, each with the numbers that it depends on. It is a
    # list, so that the fit's copies of the model share it.
    _settled: list[tuple[Tensor, Stage]] | None = None

    def __init__(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        train_Yvar: ArrayLike | None = None,
        *,
        num_inducing: int = 1000,
        inducing_points: str | ArrayLike = "pivoted",
        method: str = "corrected",
        refine: int = 0,
        client: Any = None,
        input_transform: InputTransform | None = None,
        fidelity_feature: int = -1,
        covar_module: Kernel | Sequence[Kernel | None] | None = None,
        mean_module: Mean | None = None,
        trend: int | str = "constant",
        rho: str = "constant",
        link: str = "auto",
        active_dims: Sequence[Sequence[int] | None] | None = None,
        noise: Noise = None,
        priors: bool = True,
        average: bool = True,
        fit_size: int = 1000,
        max_rows: int = 15_000,
        cat_dims: Sequence[int | str] | None = None,
        num_sources: int | None = None,
        outcome_transform: OutcomeTransform | None = None,
        multi_output: str = "independent",
    ) -> None:
        super().__init__(**co_kriging_arguments(locals()))
        for name, value, least in [("num_inducing", num_inducing, 1), ("refine", refine, 0)]:
            if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
                raise InputError(f"{name} is {value!r}; pass a whole number, at least {least}.")
        if method not in ("corrected", "paper"):
            raise InputError(f"method is {method!r}; pass 'corrected' or 'paper'.")
        if client is not None and not hasattr(client, "scatter"):
            raise InputError(f"client is {client!r}; pass a dask.distributed.Client, or None.")
        named = isinstance(inducing_points, str)
        if named and inducing_points not in _CHOICES:
            raise InputError(
                f"inducing_points is {inducing_points!r}; pass points or one of {list(_CHOICES)}."
            )
        self.num_inducing, self.refine = int(num_inducing), int(refine)
        self.method, self.client = method, client
        self.selection = inducing_points if named else "pivoted"
        self.register_buffer("given_points", None if named else self._given(inducing_points))
        size = min(self.num_inducing, len(self._y))
        if max(size, 0 if self.given_points is None else len(self.given_points)) > self.max_rows:
            raise InputError(
                f"Base points are factorised densely, and there would be over {self.max_rows:,}. "
                "Lower num_inducing, pass fewer inducing_points, or raise max_rows."
            )

    def _given(self, points: ArrayLike) -> Tensor:
        points, columns = (
            as_points(points, "inducing_points", device=self._X.device),
            self._X.shape[1],
        )
        if not len(points) or points.shape[1] not in (columns - 1, columns):
            raise InputError(
                f"inducing_points has shape {tuple(points.shape)}; pass m x {columns - 1} points "
                f"of level 0, or m x {columns} with a level column."
            )
        if points.shape[1] < columns:
            return self.at_source(points.detach(), 0)
        as_sources(points[:, self.fidelity_feature], "inducing_points", self.num_sources)
        return points.detach().clone()

    @property
    def inducing_points(self) -> Tensor:
        """The base points and the rows kept whole, laid out as `train_X`."""
        process: Any = self.process
        while not isinstance(process, SparseProcess):
            process = process.base
        return torch.cat([stage.features.X for stage in process.stages])

    def _base(self, process: Process, level: int, X: Tensor) -> Tensor | None:
        """The base points for the rows `X` of a level, or None if they are all to be kept."""
        if level and len(X) <= max(self.num_inducing, _SCARCE):
            return None
        if self.given_points is not None:
            given = self.given_points[self.given_points[:, self.fidelity_feature] == level]
            if len(given):
                return given
        if len(X) <= self.num_inducing:
            return None
        return _CHOICES[self.selection](process, X, self.num_inducing)

    def _solve(self, X: Tensor, y: Tensor, noise: Tensor) -> Process:
        levels = self._by_level(Observations(X, y, noise))
        if self.method == "corrected":
            return self._staged(levels)
        prior = SparseProcess(PriorMoments(self.mean_module, self.covar_module))
        bases = [(self._base(prior, level, own.X), own.X) for level, own in enumerate(levels)]
        base = torch.cat([whole if chosen is None else chosen for chosen, whole in bases])
        process, _ = prior.summarising(
            Observations(X, y, noise), base, self._open_client(), count_misfit=False
        )
        return SubsetOfRegressors(process)

    def _by_level(self, rows: Observations) -> list[Observations]:
        """Each level's rows, sorted so that random draws do not depend on the order given."""
        order = torch.arange(len(rows.y), device=rows.y.device)
        for column in rows.X.T:
            order = order[column[order].argsort(stable=True)]
        source = rows.X[order, self.fidelity_feature]
        return [rows.take(order[source == level]) for level in range(int(source.max()) + 1)]

    def _staged(self, levels: list[Observations]) -> SparseProcess:
        process = SparseProcess(PriorMoments(self.mean_module, self.covar_module))
        settled = [] if self._settled is None else self._settled
        for level, rows in enumerate(levels):
            state = self._state_up_to(level)
            if level < len(settled) and torch.equal(settled[level][0], state):
                process = process.extended(settled[level][1])
                continue
            base = self._base(process, level, rows.X)
            if base is None:
                process = process.keeping(rows)
            else:
                process, _ = process.summarising(rows, base, self._open_client())
            settled[level:] = [(state, process.stages[-1])]
        return process

    def _state_up_to(self, level: int) -> Tensor:
        """The hyperparameters that the posterior of the levels up to this one depends on."""
        kernel = self.covar_module
        numbers = [self.likelihood.noise[: level + 1], *kernel.kernels[: level + 1].parameters()]
        numbers += [scales[:level] for scales in kernel.parameters(recurse=False)]
        if not isinstance(self.mean_module, Trend):
            numbers += self.mean_module.parameters()
        return torch.cat([each.detach().flatten() for each in numbers])

    def _open_client(self) -> Any:
        return self.client if getattr(self.client, "status", None) == "running" else None

    def _refit(self, warm: bool) -> Self:
        # Each level's fit needs the posterior of those below, so share one pass over each.
        self._settled = []
        try:
            return super()._refit(warm)
        finally:
            self._settled = None

    def _fit_level(self, fit: Fit, done: Sequence[Level], values: Values) -> Level:
        fitted, level = super()._fit_level(fit, done, values), len(done)
        subsample = fitted.optimum.objective
        if not self.refine or len(fit.source) <= self.fit_size:
            return fitted

        def by_level(model: Self) -> list[Observations]:
            return self._by_level(
                Observations(fit.data.X, fit.data.y, model.likelihood.train_noise)
            )

        model = with_values(self, fitted.optimum.values)
        below, X = model._staged(by_level(model)[:level]), by_level(model)[level].X
        base = self._base(below, level, X)
        if base is None and len(X) <= self.fit_size:
            return fitted

        def log_likelihood(model: Self) -> Tensor:
            prior = PriorMoments(model.mean_module, model.covar_module, frozen=False)
            process, rows = SparseProcess(prior, below.stages), by_level(model)[level]
            return process.summarising(rows, X if base is None else base)[1]

        # The subsample's posterior is the prior of a few costly steps on all rows.
        everything = Autograd(log_likelihood, self, subsample.likelihood.unknowns, values)
        densities = [*subsample.log_priors, everything]
        objective = Objective(
            subsample.likelihood, fitted.optimum.values, self.priors, subsample.ties, densities
        )
        return fitted._replace(optimum=fit.refine(objective, self.refine))

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "client": None}

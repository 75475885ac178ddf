"""What PhIK and CoPhIK share: an ensemble as their prior, and whole fields as their result."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from botorch.models.transforms.input import AffineInputTransform
from botorch.models.transforms.outcome import OutcomeTransform, Power, Standardize
from botorch.sampling.pathwise import draw_matheron_paths
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_points
from mfgp_torch.data.columns import Column, Columns
from mfgp_torch.data.dataset import Dataset, dataset_at
from mfgp_torch.data.observations import POINT_VALUES, Operator
from mfgp_torch.data.readings import Locator, check_order
from mfgp_torch.data.tables import check_pairing
from mfgp_torch.data.training import TrainingData
from mfgp_torch.data.units import check_units
from mfgp_torch.ensemble import Ensemble
from mfgp_torch.ensemble.footprints import first_points, has_footprints, read_footprints
from mfgp_torch.errors import InputError, name_rows, warn, whole_number
from mfgp_torch.kernels.ensemble import check_ensemble
from mfgp_torch.models.limits import Bounded
from mfgp_torch.models.model import Model
from mfgp_torch.models.spec import Spec
from mfgp_torch.models.transforms import OutcomeMap
from mfgp_torch.recipes.physics import PhysicsRecipe, ensemble_of, node_moments
from mfgp_torch.records import Record
from mfgp_torch.snapshot import parameter_vector, snapshot
from mfgp_torch.solvers.process import Process

if TYPE_CHECKING:
    import xarray

_EXACT_SAMPLES = 2048
"""Larger fields are sampled as paths, which never form their covariance matrix."""


def read_sensors(
    X: ArrayLike, Y: ArrayLike, Yvar: ArrayLike | None, ensemble: Ensemble, extrapolate: str | None
) -> tuple[Dataset, Ensemble]:
    """Read a constructor's rows against its ensemble, and suit the ensemble to them."""
    check_pairing(X, Y, "train_Y")
    ensemble = check_ensemble(ensemble)
    if extrapolate is not None:
        ensemble = ensemble.with_extrapolation(extrapolate)
    if X is None and Y is None:
        ensemble = ensemble._replaced(labels=ensemble.labels._replace(geographic=None))
        points = ensemble._nodes()[:0]
        unnamed = Dataset.unnamed(points, points[:, 0])
        return replace(unnamed, columns=ensemble.columns or unnamed.columns), ensemble
    ensemble = ensemble._suited_to(first_points(X))
    check_labels(first_points(X), Y, ensemble)
    operator: Operator = POINT_VALUES
    if has_footprints(X):
        X, operator = read_footprints(X, ensemble._read_points, ensemble)
    if (columns := ensemble.columns) is None:
        columns = Columns.of(X, "train_X")
        points = columns.read(X, "train_X")
    else:
        points = as_points(ensemble._read_points(X, "train_X"), "train_X")
        columns = _named_as(columns, list(getattr(X, "columns", ())))
        if operator.pointwise and hasattr(Y, "dims"):
            check_order(Y, X, *located(ensemble, points, ensemble._read_points))
    return dataset_at(columns, points, Y, Yvar, operator=operator), ensemble


def located(
    ensemble: Ensemble,
    places: Tensor,
    read: Callable[[ArrayLike], Tensor],
    clock: Column | None = None,
) -> tuple[Tensor, Locator]:
    """The stations' places in any convention of longitude, and how to find those of readings.

    `read` gives the points of a table, which lacks the input `clock`.
    """
    geometry = ensemble.labels.geometry._replace(variable=None)
    columns = [column for column in ensemble.columns or () if column != clock]
    known = {str(name).lower() for column in columns for name in (column.name, *column.aliases)}

    def locate(labels: Record) -> Tensor | None:
        with suppress(InputError):
            if known & {name.lower() for name in labels}:
                return geometry.chords(read(labels))
        return None

    return geometry.chords(places), locate


def check_labels(X: ArrayLike, Y: ArrayLike, ensemble: Ensemble) -> None:
    """Warn of readings or coordinates whose `units` are not those of the ensemble."""
    arrays = ensemble.labels.arrays
    named = [like for like in arrays if like["name"] == getattr(Y, "name", None)]
    for like in arrays if len(arrays) == 1 else named:
        check_units(Y, like["attrs"].get("units"), "the readings")
    for name, coord in arrays[0]["coords"].items() if arrays and isinstance(X, Mapping) else ():
        check_units(X.get(name), coord["attrs"].get("units"), f"the stations' {name}")


@contextmanager
def seeded(seed: int | None) -> Iterator[None]:
    """Draw from a seed if there is one, and leave torch's own generator as it was."""
    with torch.random.fork_rng(enabled=seed is not None):
        if seed is not None:
            torch.manual_seed(seed)
        yield


def _named_as(columns: Columns, names: list[str]) -> Columns:
    """An ensemble's unnamed columns take a table's names, which may leave out optional ones."""
    if columns.named or not names:
        return columns
    whole, unused = len(names) == len(columns), iter(names)
    return Columns(c._replace(name=next(unused)) if whole or not c.optional else c for c in columns)


class PhysicsInformed(Model):
    """A model of the fields that `ensemble` simulates."""

    _recipe: PhysicsRecipe
    _takes_footprints = True

    @property
    def ensemble(self) -> Ensemble:
        return ensemble_of(self.covar_module)

    def _transformed(
        self, spec: Spec, data: Dataset, transform: OutcomeTransform | None
    ) -> tuple[Spec, Dataset]:
        """The ensemble goes through the outcome transform too."""
        ensemble = check_ensemble(self._recipe.ensemble).to(data.X.device)
        positive, limits = self._recipe.positive, self._recipe.limits
        if positive or limits is not None:
            if transform is not None or data.noise is not None or (positive and limits is not None):
                raise InputError(
                    "positive=True and limits each take no outcome_transform, no train_Yvar, and "
                    "not the other."
                )
            if positive and (negative := data.y < 0).any() and data.operator.pointwise:
                rows = name_rows(data.numbers_of(negative.nonzero()[:, 0].tolist()))
                raise InputError(f"positive=True, but the value is negative in {rows}.")
            transform = Power(0.5) if limits is None else Bounded.of(limits)
            _warn_if_beyond(ensemble, data.X, OutcomeMap(transform))
        # A fit to an ensemble is the same in any units already.
        transform = None if type(transform) is Standardize else transform
        spec, data = super()._transformed(spec, data, transform)
        if transform is not None:
            outcome = self._outcome
            clip = outcome.within_limits if positive or limits is not None else torch.clone
            ensemble = ensemble.transformed(lambda u: outcome.transformed(clip(u)))
        elif ensemble.dim and ensemble.rank > max(1024, len(ensemble._columns_on(None))):
            ensemble = ensemble.compress(share=1)  # which loses nothing
        return replace(spec, recipe=replace(self._recipe, ensemble=ensemble)), data

    def _check_rows(self, rows: TrainingData) -> None:
        super()._check_rows(rows)
        links = [step for step in self._input_map.steps if step.transform_on_train]
        moot = self._default_kernels and all(isinstance(s, AffineInputTransform) for s in links)
        if links and self._recipe.kernel_paths(self.covar_module) and not moot:
            raise InputError(
                "The ensemble ties this model's kernel to physical inputs. Leave out "
                "input_transform, or use Normalize with the default kernel."
            )

    def _check_new_rows(self, X: ArrayLike, y: ArrayLike) -> None:
        check_labels(X, y, self.ensemble)
        super()._check_new_rows(X, y)

    def predict_field(self, observation_noise: bool = False) -> tuple[ArrayLike, ArrayLike]:
        """Return the mean and variance at every node, laid out and labelled as one member was.

        Masked cells hold NaN. `observation_noise` adds the noise to the variance.
        """
        mean, variance = self.predict(self._nodes(), observation_noise=observation_noise)
        return self.ensemble.labels.wrap(mean), self.ensemble.labels.wrap(variance, squared=True)

    def to_dataset(self, observation_noise: bool = False) -> "xarray.Dataset":
        """Return `predict_field` as one Dataset, which `to_netcdf` writes by the CF conventions.

        The mean of `t` is `t`, and its variance `t_variance`.
        """
        moments = self.predict(self._nodes(), observation_noise=observation_noise)
        return self.ensemble.labels.dataset(*moments, {})

    @torch.no_grad()
    def sample_field(self, count: int = 1, seed: int | None = None) -> ArrayLike:
        """Draw whole fields from the posterior, along a first dimension named "sample"."""
        with seeded(seed):
            values = self._draw(self.process, whole_number(count, "count", 1))
        return self.ensemble.labels.wrap(self._outcome.physical(values), {"sample": None})

    def _draw(self, process: Process, count: int) -> Tensor:
        """Samples of a process at the nodes, in its own units."""
        model, shape, nodes = snapshot(self), torch.Size([count]), self._nodes()
        model.outcome_transform = None
        model._cache = parameter_vector(model), process
        if len(nodes) <= _EXACT_SAMPLES:
            return model.posterior(nodes).rsample(shape)[..., 0]
        paths = draw_matheron_paths(model, shape)
        return torch.cat([paths(block) for block in nodes.split(1024)], -1)

    def _nodes(self) -> Tensor:
        return self.ensemble._nodes()


def _warn_if_beyond(ensemble: Ensemble, X: Tensor, outcome: OutcomeMap) -> None:
    excess = ensemble.transformed(lambda u: (u - outcome.within_limits(u)).abs())
    beyond, size = (node_moments(each, X)[0] for each in (excess, ensemble.transformed(abs)))
    if (beyond > size / 12).any():
        warn(
            "positive=True or limits holds for every variable, but the members of one are often "
            "negative or beyond the limits. They are read as the limit there."
        )

"""What PhIK and CoPhIK share: an ensemble as their prior, and whole fields as their result."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import torch
from botorch.models.transforms.input import AffineInputTransform
from botorch.models.transforms.outcome import OutcomeTransform, Power, Standardize
from botorch.sampling.pathwise import draw_matheron_paths
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_points
from mfgp_torch.data.cells import Label
from mfgp_torch.data.columns import Columns
from mfgp_torch.data.dataset import Dataset, dataset_at
from mfgp_torch.data.observations import POINT_VALUES, Operator
from mfgp_torch.data.tables import check_pairing
from mfgp_torch.data.training import TrainingData
from mfgp_torch.ensemble import Ensemble
from mfgp_torch.ensemble.footprints import has_footprints, read_footprints
from mfgp_torch.errors import InputError, warn, whole_number
from mfgp_torch.kernels.ensemble import check_ensemble
from mfgp_torch.models.model import Model
from mfgp_torch.models.spec import Spec
from mfgp_torch.models.transforms import Prediction
from mfgp_torch.recipes.physics import PhysicsRecipe, ensemble_of, node_moments
from mfgp_torch.snapshot import snapshot
from mfgp_torch.solvers.distribution import observed_marginals

_EXACT_SAMPLES = 2048
"""Larger fields are sampled as paths, which never form their covariance matrix."""


def read_sensors(
    X: ArrayLike, Y: ArrayLike, Yvar: ArrayLike | None, ensemble: Ensemble, extrapolate: str | None
) -> tuple[Dataset, Ensemble]:
    """Read a constructor's rows against its ensemble, and suit the ensemble to them."""
    check_pairing(X, Y, "train_Y")
    first = getattr(X[0], "points", X[0]) if has_footprints(X) else X
    ensemble = check_ensemble(ensemble)._suited_to(first)
    if extrapolate is not None:
        ensemble = ensemble.with_extrapolation(extrapolate)
    operator: Operator = POINT_VALUES
    if has_footprints(X):
        X, operator = read_footprints(X, ensemble)
    if (columns := ensemble.columns) is None:
        columns = Columns.of(X, "train_X")
        points = columns.read(X, "train_X")
    else:
        points = as_points(ensemble._read_points(X, "train_X"), "train_X")
        columns = _named_as(columns, list(getattr(X, "columns", ())))
    return dataset_at(columns, points, Y, Yvar, operator=operator), ensemble


def _named_as(columns: Columns, names: list[str]) -> Columns:
    """An ensemble's unnamed columns take a table's names, which may leave out optional ones."""
    if columns.named or not names:
        return columns
    whole, unused = len(names) == len(columns), iter(names)
    return Columns(c._replace(name=next(unused)) if whole or not c.optional else c for c in columns)


class PhysicsInformed(Model):
    """A model of the fields that `ensemble` simulates."""

    @property
    def ensemble(self) -> Ensemble:
        return ensemble_of(self.covar_module)

    @property
    def _recipe(self) -> PhysicsRecipe:
        assert isinstance(self._spec.recipe, PhysicsRecipe)
        return self._spec.recipe

    def _transformed(
        self, spec: Spec, data: Dataset, transform: OutcomeTransform | None
    ) -> tuple[Spec, Dataset]:
        """The ensemble goes through the outcome transform too."""
        ensemble = check_ensemble(self._recipe.ensemble).to(data.X.device)
        if self._recipe.positive:
            if transform is not None or data.noise is not None:
                raise InputError("positive=True takes no outcome_transform and no train_Yvar.")
            transform = Power(0.5)
            _warn_if_negative(ensemble, data.X)
        # A fit to an ensemble is the same in any units already.
        transform = None if type(transform) is Standardize else transform
        if transform is not None and not data.operator.pointwise:
            raise InputError("Footprints are not linear in a transformed or positive field.")
        spec, data = super()._transformed(spec, data, transform)
        if transform is not None:
            outcome, floor = self._outcome, 0 if self._recipe.positive else -torch.inf
            ensemble = ensemble.transformed(lambda u: outcome.transformed(u.clamp_min(floor)))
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

    @torch.no_grad()
    def _prediction(self, X: ArrayLike, level: Label | None, observation_noise: bool) -> Prediction:
        theirs, arrays = Columns.marked(X), self.ensemble.labels.arrays
        if theirs and arrays and theirs.names == list(arrays[0]["dims"]) != self.columns.names:
            raise InputError("X holds grid positions; use predict_field or model.ensemble.points.")
        if not has_footprints(X):
            return super()._prediction(X, level, observation_noise)
        X, operator = self._read_footprints(X)
        X = self._at_source(X, level)
        mean, variance = observed_marginals(self.process, self._query, X, operator)
        variance = variance + self._noise_at(X) if observation_noise else variance
        return self._outcome.prediction(mean, variance)

    def training_rows(self) -> tuple[ArrayLike, Tensor]:
        X, Y = super().training_rows()
        return X if self._dataset.operator.pointwise else self._all_rows().as_given(), Y

    def _ready_for(self, X: ArrayLike, level: Label | None) -> tuple[Self, Tensor, Operator]:
        if not has_footprints(X):
            return super()._ready_for(X, level)
        X, operator = self._read_footprints(X)
        return *super()._ready_for(X, level)[:2], operator

    def _read_footprints(self, X: Sequence[ArrayLike]) -> tuple[Tensor, Operator]:
        if self._outcome.transform is not None:
            raise InputError("Footprints are not linear in a transformed field; sum its samples.")
        return read_footprints(X, self.ensemble)

    def predict_field(self, observation_noise: bool = False) -> tuple[ArrayLike, ArrayLike]:
        """Return the mean and variance at every node, laid out and labelled as one member was.

        Masked cells hold NaN. `observation_noise` adds the noise to the variance.
        """
        mean, variance = self.predict(self._nodes(), observation_noise=observation_noise)
        return self.ensemble.labels.wrap(mean), self.ensemble.labels.wrap(variance, squared=True)

    @torch.no_grad()
    def sample_field(self, count: int = 1, seed: int | None = None) -> ArrayLike:
        """Draw whole fields from the posterior, along a first dimension named "sample"."""
        shape, nodes = torch.Size([whole_number(count, "count", 1)]), self._nodes()
        with torch.random.fork_rng(enabled=seed is not None):
            if seed is not None:
                torch.manual_seed(seed)
            model = snapshot(self)
            model.outcome_transform = None
            if len(nodes) <= _EXACT_SAMPLES:
                values = model.posterior(nodes).rsample(shape)[..., 0]
            else:
                paths = draw_matheron_paths(model, shape)
                values = torch.cat([paths(block) for block in nodes.split(1024)], -1)
        return self.ensemble.labels.wrap(self._outcome.physical(values), {"sample": None})

    def _nodes(self) -> Tensor:
        if self.ensemble.points is None:
            raise InputError("An ensemble made from a function has no nodes; use predict(X).")
        return self.ensemble.points


def _warn_if_negative(ensemble: Ensemble, X: Tensor) -> None:
    size, level = (node_moments(each, X)[0] for each in (ensemble.transformed(abs), ensemble))
    if (size > 1.2 * level).any():
        message = "positive=True holds for every variable, but the members of one are often"
        warn(f"{message} negative. They are read as zero there.")

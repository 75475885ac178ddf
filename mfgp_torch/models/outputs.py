"""Several outputs with an independent model of each, and what the models built on those share."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self, TypeVar

import torch
from botorch import settings
from botorch.models import ModelListGP
from botorch.models.model import Model as BoTorchModel
from botorch.models.utils import fantasize as fantasizing
from botorch.posteriors import Posterior
from botorch.sampling import ListSampler, MCSampler
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import Likelihood, LikelihoodList, _GaussianLikelihoodBase
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import ExactGP
from linear_operator.operators import BlockDiagLinearOperator
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike
from mfgp_torch.data.cells import Label
from mfgp_torch.data.columns import Columns
from mfgp_torch.data.tables import check_pairing, read_outputs
from mfgp_torch.errors import InputError
from mfgp_torch.models.composite import Composite
from mfgp_torch.models.posteriors import OutputsGaussian, joined
from mfgp_torch.records import Record, storable
from mfgp_torch.solvers.distribution import ScaleFreeCovariance

INDEPENDENT = "a model of mfgp_torch, with one output, or independent or correlated ones"
_LARGEST_EAGER = 2048
LARGEST_JOINT = 10_000
NoiseT = TypeVar("NoiseT", bound=Tensor | bool | None)


def outputs_of(model: object) -> list[ExactGP]:
    """The model of each output."""
    return list(getattr(model, "models", [model]))


class _Likelihoods(LikelihoodList, _GaussianLikelihoodBase):
    """Gaussian, so that `ExactMarginalLogLikelihood(model.likelihood, model)` can be built."""

    def __init__(self, *likelihoods: Likelihood) -> None:
        super(_GaussianLikelihoodBase, self).__init__()
        self.likelihoods = torch.nn.ModuleList(likelihoods)


class ByOutput(Composite):
    """A model whose `models` each predict one output."""

    def predict(self, X: ArrayLike, *args: ArrayLike, **options: ArrayLike) -> tuple[Tensor, ...]:
        """Return the `N x m` means and variances."""
        return _stacked([model.predict(X, *args, **options) for model in self.models])

    def interval(self, X: ArrayLike, *args: ArrayLike, **options: ArrayLike) -> tuple[Tensor, ...]:
        """Return the `N x m` lower and upper ends of the central intervals."""
        return _stacked([model.interval(X, *args, **options) for model in self.models])

    def predict_derivative(
        self, X: ArrayLike, *args: ArrayLike, **options: ArrayLike
    ) -> tuple[Tensor, ...]:
        """Return the `N x m` means and variances of the slopes along an input."""
        return _stacked([model.predict_derivative(X, *args, **options) for model in self.models])


@storable("MultiOutput")
class MultiOutput(ByOutput, ModelListGP):  # type: ignore[misc]
    """What a model's class returns for `n x m` values: an independent model of each output.

    Its methods are those of one model, with a last dimension of `m`, and NaN for a missing value.
    `models` holds the model of each output.
    """

    def __init__(self, *models: ExactGP) -> None:
        super().__init__(*models)
        self.likelihood = _Likelihoods(*(model.likelihood for model in models))
        self.outputs = Columns(model.outputs[0] for model in models)
        self.columns, self.fidelity_feature = models[0].columns, models[0].fidelity_feature
        self.num_sources = models[0].num_sources
        self.target_fidelity = getattr(models[0], "target_fidelity", None)
        self.training = any(model.training for model in models)

    def summary(self) -> str:
        """Each output's summary, under its name."""
        names = (each.name or f"Output {k}" for k, each in enumerate(self.outputs))
        return "\n\n".join(f"{n}\n{m.summary()}" for n, m in zip(names, self.models, strict=True))

    def with_data(
        self,
        X: ArrayLike,
        y: ArrayLike,
        Yvar: ArrayLike | None = None,
        level: Label | None = None,
        *,
        dY: ArrayLike | None = None,
    ) -> Self:
        """Return a new model with these rows added, refitted from this one's hyperparameters."""
        check_pairing(X, y, "y")
        first, points, operator = self.models[0]._ready_for(X, level)
        new = replace(first._dataset, outputs=self.outputs).with_rows(points, y, Yvar, operator)
        new = new.with_gradients(dY, "dY")
        models = [model._ready_for(points, None)[0] for model in self.models]
        for k, model in enumerate(models):
            if model.num_sources > self.num_sources:
                model.fit()
            if len(own := new.output(k)):
                slopes = {} if own.dY is None else {"dY": own.dY}
                models[k] = model.with_data(own.as_given(), own.Y, own.noise, **slopes)
        return type(self)(*models)

    def _posterior(self, X: Tensor, chosen: list[int] | None, noise: bool | Tensor) -> Posterior:
        parts = [
            self.models[k].posterior(X, None, _column(noise, place))
            for place, k in enumerate(chosen or range(self.num_outputs))
        ]
        return joined(parts, self._join, -1) if len(parts) > 1 else parts[0]

    def _join(self, gaussians: list[MultivariateNormal]) -> MultitaskMultivariateNormal:
        joint = MultitaskMultivariateNormal.from_independent_mvns(self._broadcast_mvns(gaussians))
        blocks = joint.lazy_covariance_matrix.base_linear_op
        if blocks.shape[-1] > _LARGEST_EAGER:
            return joint
        matrix = BlockDiagLinearOperator(ScaleFreeCovariance(blocks.to_dense()))
        return OutputsGaussian(joint.mean, matrix, interleaved=False)

    def condition_on_observations(  # type: ignore[override]
        self, X: ArrayLike, Y: ArrayLike, noise: Tensor | bool | None = None
    ) -> Self:
        """Return a model that has also seen `... x q x m` values, with the same hyperparameters."""
        listed, models = isinstance(X, list) and torch.is_tensor(X[0]), []
        points = [model._checked(X[k] if listed else X) for k, model in enumerate(self.models)]
        if getattr(Y, "ndim", 2) <= 2:
            Y = read_outputs(self.outputs, Y, "Y", points[0].shape[-2], points[0].device)
        for k, model in enumerate(self.models):
            rows = ~Y[..., k].isnan().reshape(-1, Y.shape[-2]).all(0)
            x, y = points[k][..., rows, :], Y[..., rows, k, None]
            known = _column(noise, k, rows)
            models.append(model.condition_on_observations(x, y, known))
        return type(self)(*models)

    def fantasize(  # type: ignore[override]
        self,
        X: Tensor,
        sampler: MCSampler,
        observation_noise: Tensor | None = None,
        evaluation_mask: Tensor | None = None,
        **kwargs: object,
    ) -> BoTorchModel:
        """Condition on samples of the noisy values at `X`."""
        masked = evaluation_mask is not None
        if isinstance(sampler, ListSampler) or masked or not X.shape[-2]:
            return super().fantasize(X, sampler, observation_noise, evaluation_mask, **kwargs)
        # Passed to each model in turn, one sampler would give every output the same draws.
        noise = True if observation_noise is None else observation_noise
        with fantasizing(), settings.propagate_grads(True):
            Y = sampler(self.posterior(X, observation_noise=noise))
            return self.condition_on_observations(X, Y, noise)

    def _to_record(self) -> Record:
        return {"models": self.models}

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        return cls(*record["models"])


class FittedWhole(Composite):
    """One whose parts cannot be fitted one by one in a loop of the user's."""

    def __init__(self, inner: MultiOutput, outputs: Columns) -> None:
        super().__init__()
        self.outputs, self.columns, self.num_sources = outputs, inner.columns, inner.num_sources
        self.fidelity_feature, self.target_fidelity = inner.fidelity_feature, inner.target_fidelity

    @property
    def num_outputs(self) -> int:
        return len(self.outputs)

    def train(self, mode: bool = True) -> Self:
        self.training = mode
        for child in self.children():
            if isinstance(child, MultiOutput):
                child.train(mode)
        return self

    def custom_fit(self, mll: MarginalLogLikelihood, **options: object) -> MarginalLogLikelihood:
        if any(options.values()) or not type(mll).__name__.startswith("ExactMarginal"):
            raise InputError("These outputs take no other objective or optimiser; call fit().")
        self.fit()
        return mll.eval()


def _column(noise: NoiseT, output: int, rows: Tensor | slice = slice(None)) -> NoiseT | Tensor:
    return noise[..., rows, output % noise.shape[-1], None] if torch.is_tensor(noise) else noise


def _stacked(pairs: Sequence[Sequence[Tensor]]) -> tuple[Tensor, ...]:
    return tuple(torch.stack(each, -1) for each in zip(*pairs, strict=True))

"""Several outputs, with an independent model of each."""

from collections.abc import Sequence
from inspect import signature
from typing import Any, Self

import torch
from botorch import settings
from botorch.models import ModelListGP
from botorch.models.utils import fantasize as fantasizing
from botorch.sampling import ListSampler
from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.likelihoods import LikelihoodList, _GaussianLikelihoodBase
from gpytorch.mlls import SumMarginalLogLikelihood
from linear_operator.operators import BlockDiagLinearOperator
from torch import Tensor
from torch.nn import Module, Parameter

from mfgp_torch.data.arrays import ArrayLike
from mfgp_torch.data.columns import Columns
from mfgp_torch.data.tables import check_pairing, output_columns, read_outputs
from mfgp_torch.data.training import read_rows
from mfgp_torch.errors import InputError
from mfgp_torch.models import transforms
from mfgp_torch.models.recorded import OneOutput
from mfgp_torch.models.surrogate import Surrogate
from mfgp_torch.records import Record, storable
from mfgp_torch.snapshot import snapshot
from mfgp_torch.solvers.distribution import ScaleFreeCovariance

INDEPENDENT = "a model of mfgp_torch, with one output or independent ones"
_LARGEST_EAGER = 2048


def outputs_of(model: Any) -> list[Any]:
    """The model of each output."""
    return list(getattr(model, "models", [model]))


def rows_for(kind: Any, X: Any, Y: Any, options: Record) -> tuple[Columns, Tensor, Columns, Tensor]:
    """Read the rows for the model class `kind`, and put the number of sources in `options`."""
    sourced = "num_sources" in signature(kind.__init__).parameters
    source, count = options.get("fidelity_feature", -1), options.get("num_sources")
    rows = read_rows(X, Y, options.get("cat_dims"), source if sourced else None, count)
    options.update({"num_sources": rows[-1]} if sourced else {})
    return rows[:-1]


def independent_outputs(kind: Any, X: ArrayLike, Y: ArrayLike, Yvar: Any, options: Record) -> Any:
    """What the model class `kind` builds from `n x m` values."""
    columns, X, outputs, Y = rows_for(kind, X, Y, options)
    models = []
    for index, (rows, y, known) in enumerate(_by_output(outputs, Y, Yvar)):
        if not rows.any():
            raise InputError(f"The output {outputs[index].name or index!r} has no values.")
        own = copied(options) | {"train_Yvar": known}
        own = {name: _for_output(name, each, index, len(outputs)) for name, each in own.items()}
        models.append(kind(columns.mark(X[rows]), Columns([outputs[index]]).mark(y), **own))
    return MultiOutput(*models)


def _by_output(outputs: Columns, Y: Tensor, Yvar: Any) -> list[tuple[Tensor, Tensor, Any]]:
    """For each output, a mask of the rows that have it, and their values and variances."""
    if Yvar is not None:
        given = output_columns(Yvar)
        table = outputs if set(given) == set(outputs) else given
        if len(table) not in (1, len(outputs)):
            raise InputError(f"Yvar has {len(table)} columns for {len(outputs)} outputs.")
        Yvar = read_outputs(table, Yvar, "Yvar", len(Y), Y.device).expand_as(Y)
    masks = enumerate(~Y.isnan().T)
    return [(rows, Y[rows, k], None if Yvar is None else Yvar[rows, k]) for k, rows in masks]


def copied(option: Any) -> Any:
    """A constructor's arguments, with modules of their own."""
    if isinstance(option, dict):
        return {name: copied(value) for name, value in option.items()}
    if type(option) in (list, tuple):
        return [copied(each) for each in option]
    return snapshot(option, trainable=True) if isinstance(option, Module) else option


def share(option: Any, index: int, count: int) -> Any:
    """Cut a module that was built for the whole batch down to one model's share."""
    for module in option.modules() if isinstance(option, Module) else ():
        shapes = [k for k, v in vars(module).items() if k.endswith("batch_shape") and v == (count,)]
        vars(module).update(dict.fromkeys(shapes, torch.Size()))
        tensors = [*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)]
        for name, tensor in tensors if shapes else ():
            if tensor.shape[:1] == (count,) and name not in ("indices", "active_dims"):
                own = tensor.detach()[index].clone()
                setattr(module, name, Parameter(own) if isinstance(tensor, Parameter) else own)
    return option


def _for_output(name: str, option: Any, index: int, count: int) -> Any:
    if name not in ("outcome_transform", "low_fidelity", "ensemble"):
        return share(option, index, count)
    if isinstance(option, list):
        if len(option) != count:
            raise InputError(f"{name} lists {len(option)}; pass one for each of {count} outputs.")
        return option[index]
    if name == "low_fidelity":
        return OneOutput(option, index)
    return transforms.of_output(option, index) if name == "outcome_transform" else option


class _Likelihoods(LikelihoodList, _GaussianLikelihoodBase):
    """Gaussian, so that `ExactMarginalLogLikelihood(model.likelihood, model)` can be built."""

    def __init__(self, *likelihoods: Any) -> None:
        super(_GaussianLikelihoodBase, self).__init__()
        self.likelihoods = torch.nn.ModuleList(likelihoods)


class OutputsGaussian(MultitaskMultivariateNormal):
    """With variances that are not clamped at 1e-10, whatever the outputs' units."""

    @property
    def variance(self) -> Tensor:
        variance = self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1).clamp_min(0)
        return variance.unflatten(-1, self._output_shape[:-3:-1]).mT.expand(self._output_shape)


class Composite(Module):
    """A model made of others, which hold the data and the transforms. It supplies `_posterior`."""

    models: Any
    _posterior: Any

    def _parts(self) -> dict[str, Any]:
        return {f"{k}.": each for k, each in self.named_modules() if isinstance(each, Surrogate)}

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in transforms.TRANSFORMS:
            return super().__setattr__(name, value)
        if name != "input_transform" or "models" not in self._modules:
            raise InputError(f"{name} cannot be assigned here; pass it to the model's constructor.")
        for model in self.models:
            model.input_transform = value

    def fit(self, priors: bool | None = None) -> Self:
        """Fit each model."""
        for model in self._parts().values():
            model.fit(priors)
        return self.eval()

    def custom_fit(self, mll: Any, **options: Any) -> Any:
        kind = type(mll.mlls[0] if isinstance(mll, SumMarginalLogLikelihood) else mll)
        for model in self._parts().values():
            model.custom_fit(kind(model.likelihood, model), **options)
        return mll.eval()

    @property
    def fit_result(self) -> tuple[Any, ...]:
        """The record of each model's last fit."""
        return tuple(model.fit_result for model in self._parts().values())

    def posterior(
        self,
        X: Any,
        output_indices: Any = None,
        observation_noise: Any = False,
        posterior_transform: Any = None,
    ) -> Any:
        """BoTorch's joint posterior."""
        posterior = self._posterior(X, output_indices, observation_noise)
        return posterior_transform(posterior=posterior, X=X) if posterior_transform else posterior

    def load_state_dict(self, state_dict: Any, *args: Any, **kwargs: Any) -> Any:
        for prefix, model in self._parts().items():
            own = {k.removeprefix(prefix): v for k, v in state_dict.items() if k.startswith(prefix)}
            # More rows may bring more principal components.
            if own or not (prefix.startswith("latent") and any("latent" in k for k in state_dict)):
                model.load_state_dict(own, *args, **kwargs)


@storable("MultiOutput")
class MultiOutput(Composite, ModelListGP):  # type: ignore[misc]
    """What a model's class returns for `n x m` values: an independent model of each output.

    Its methods are those of one model, with a last dimension of `m`, and NaN for a missing value.
    `models` holds the model of each output.
    """

    def __init__(self, *models: Any) -> None:
        super().__init__(*models)
        self.likelihood = _Likelihoods(*(model.likelihood for model in models))
        self.outputs = Columns(model.outputs[0] for model in models)
        self.columns, self.fidelity_feature = models[0].columns, models[0].fidelity_feature
        self.num_sources = models[0].num_sources
        self.target_fidelity = getattr(models[0], "target_fidelity", None)
        self.training = any(model.training for model in models)

    def predict(self, X: ArrayLike, *args: Any, **options: Any) -> tuple[Tensor, ...]:
        """Return the `N x m` means and variances."""
        return _stacked([model.predict(X, *args, **options) for model in self.models])

    def interval(self, X: ArrayLike, *args: Any, **options: Any) -> tuple[Tensor, ...]:
        """Return the `N x m` lower and upper ends of the central intervals."""
        return _stacked([model.interval(X, *args, **options) for model in self.models])

    def summary(self) -> str:
        """Each output's summary, under its name."""
        names = (each.name or f"Output {k}" for k, each in enumerate(self.outputs))
        return "\n\n".join(f"{n}\n{m.summary()}" for n, m in zip(names, self.models, strict=True))

    def with_data(self, X: ArrayLike, y: ArrayLike, Yvar: Any = None, level: Any = None) -> Self:
        """Return a new model with these rows added, refitted from this one's hyperparameters."""
        check_pairing(X, y, "y")
        X = self.models[0].ready_for(X, level)[1]
        models = [model.ready_for(X)[0] for model in self.models]
        Y = read_outputs(self.outputs, y, "y", len(X), X.device)
        for k, (rows, *own) in enumerate(_by_output(self.outputs, Y, Yvar)):
            if models[k].num_sources > self.num_sources:
                models[k].fit()
            if rows.any():
                models[k] = models[k].with_data(X[rows], *own)
        return type(self)(*models)

    def _posterior(self, X: Any, chosen: Any, noise: Any) -> Any:
        parts = [
            self.models[k].posterior(X, None, _column(noise, place))
            for place, k in enumerate(chosen or range(self.num_outputs))
        ]
        return transforms.joined(parts, self._join, -1) if len(parts) > 1 else parts[0]

    def _join(self, gaussians: Any) -> MultitaskMultivariateNormal:
        joint = MultitaskMultivariateNormal.from_independent_mvns(self._broadcast_mvns(gaussians))
        blocks = joint.lazy_covariance_matrix.base_linear_op
        if blocks.shape[-1] > _LARGEST_EAGER:
            return joint
        matrix = BlockDiagLinearOperator(ScaleFreeCovariance(blocks.to_dense()))
        return OutputsGaussian(joint.mean, matrix, interleaved=False)

    def condition_on_observations(self, X: Any, Y: Any, noise: Any = None) -> Self:  # type: ignore[override]
        """Return a model that has also seen `... x q x m` values, with the same hyperparameters."""
        if getattr(Y, "ndim", 2) <= 2:
            Y = read_outputs(self.outputs, Y, "Y", len(Y), self.models[0].train_targets.device)
        listed, models = isinstance(X, list) and torch.is_tensor(X[0]), []
        for k, model in enumerate(self.models):
            rows = ~Y[..., k].isnan().reshape(-1, Y.shape[-2]).all(0)
            x, y = model.checked(X[k] if listed else X)[..., rows, :], Y[..., rows, k, None]
            known = _column(noise, k, rows)
            models.append(model.condition_on_observations(x, y, known))
        return type(self)(*models)

    def fantasize(  # type: ignore[override]
        self, X: Tensor, sampler: Any, observation_noise: Any = None, **kwargs: Any
    ) -> Any:
        """Condition on samples of the noisy values at `X`."""
        masked = kwargs.get("evaluation_mask") is not None
        if isinstance(sampler, ListSampler) or masked or not X.shape[-2]:
            return super().fantasize(X, sampler, observation_noise, **kwargs)
        # Passed to each model in turn, one sampler would give every output the same draws.
        noise = True if observation_noise is None else observation_noise
        with fantasizing(), settings.propagate_grads(True):
            Y = sampler(self.posterior(X, observation_noise=noise))
            return self.condition_on_observations(X, Y, noise)

    def to_record(self) -> Record:
        return {"models": self.models}

    @classmethod
    def from_record(cls, record: Record) -> Self:
        return cls(*record["models"])


def _column(noise: Any, output: int, rows: Any = slice(None)) -> Any:
    return noise[..., rows, output % noise.shape[-1], None] if torch.is_tensor(noise) else noise


def _stacked(pairs: Sequence[Sequence[Tensor]]) -> tuple[Tensor, ...]:
    return tuple(torch.stack(each, -1) for each in zip(*pairs, strict=True))

"""What the models that are made of others share."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, Self

from botorch.acquisition.objective import PosteriorTransform
from botorch.posteriors import Posterior
from gpytorch.mlls import MarginalLogLikelihood, SumMarginalLogLikelihood
from gpytorch.models import ExactGP
from torch import Tensor
from torch.nn import Module

from mfgp_torch.errors import InputError
from mfgp_torch.fitting.result import FitResult
from mfgp_torch.models.surrogate import Surrogate
from mfgp_torch.models.transforms import TRANSFORMS
from mfgp_torch.records import StateDict


class Composite(Module):
    """A model made of others, which hold the data and the transforms."""

    models: Sequence[ExactGP]

    @abstractmethod
    def _posterior(self, X: Tensor, chosen: list[int] | None, noise: bool | Tensor) -> Posterior:
        """That of the chosen outputs, or of all."""

    def _parts(self) -> dict[str, ExactGP]:
        return {f"{k}.": each for k, each in self.named_modules() if isinstance(each, Surrogate)}

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in TRANSFORMS:
            return super().__setattr__(name, value)
        if name != "input_transform" or "models" not in self._modules:
            raise InputError(f"{name} cannot be assigned here; pass it to the model's constructor.")
        for model in self.models:
            model.input_transform = value

    def fit(self, priors: bool | None = None) -> Self:
        for model in self._parts().values():
            model.fit(priors)
        return self.eval()

    def custom_fit(self, mll: MarginalLogLikelihood, **options: object) -> MarginalLogLikelihood:
        kind = type(mll.mlls[0] if isinstance(mll, SumMarginalLogLikelihood) else mll)
        for model in self._parts().values():
            model.custom_fit(kind(model.likelihood, model), **options)
        return mll.eval()

    @property
    def fit_result(self) -> tuple[FitResult | None, ...]:
        """The record of each model's last fit."""
        return tuple(model.fit_result for model in self._parts().values())

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        posterior = self._posterior(X, output_indices, observation_noise)
        return posterior_transform(posterior=posterior, X=X) if posterior_transform else posterior

    def load_state_dict(self, state_dict: StateDict, *args: bool, **kwargs: bool) -> None:  # type: ignore[override]
        for prefix, model in self._parts().items():
            own = {k.removeprefix(prefix): v for k, v in state_dict.items() if k.startswith(prefix)}
            # More rows may bring more principal components.
            if own or not (prefix.startswith("latent") and any("latent" in k for k in state_dict)):
                model.load_state_dict(own, *args, **kwargs)

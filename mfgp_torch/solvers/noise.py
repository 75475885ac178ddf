"""Observation noise that is known or learned, by source or by row."""

from typing import Self

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import _GaussianLikelihoodBase
from linear_operator.operators import DiagLinearOperator
from torch import Tensor
from torch.nn import Parameter

from mfgp_torch.data.arrays import ArrayLike, split_source
from mfgp_torch.errors import InputError
from mfgp_torch.records import StateDict
from mfgp_torch.solvers.distribution import Gaussian

NUGGET = 1e-11
"""The share of each prior variance added in a GPyTorch training loop, to keep it smooth."""


class SourceNoise(_GaussianLikelihoodBase):
    """A Gaussian likelihood with one noise variance per source, and no floor under it.

    Args:
        given: The `L` variances; NaN where one is to be learned.
        initial: `L` starting values for those that are learned.
        sources: The source of each training row.
        known: The variance of each training row; NaN where it is that of the row's source.
        fidelity_feature: The source column, or None.
    """

    given: Tensor
    sources: Tensor
    known: Tensor
    raw_gradient_noise: Parameter | None
    """With slopes among the data, the log variance of those of each source, as differences."""

    def __init__(
        self,
        given: Tensor,
        initial: Tensor,
        sources: Tensor,
        known: Tensor,
        fidelity_feature: int | None,
    ) -> None:
        super(_GaussianLikelihoodBase, self).__init__()
        self.fidelity_feature = fidelity_feature
        self.raw_noise = Parameter(initial.log(), requires_grad=bool(given.isnan().any()))
        self.register_parameter("raw_gradient_noise", None)
        self.register_buffer("given", given)
        self.register_buffer("sources", sources, persistent=False)
        self.register_buffer("known", known, persistent=False)

    @property
    def noise_covar(self) -> Self:
        """Where GPyTorch's scripts register a prior or a constraint on the noise."""
        return self

    @property
    def noise(self) -> Tensor:
        """The noise variance of each source, in physical units."""
        bound = self._constraints.get("raw_noise_constraint")
        learned = bound.transform(self.raw_noise) if bound else self.raw_noise.exp()
        return torch.where(self.given.isnan(), learned, self.given)

    @noise.setter
    def noise(self, value: ArrayLike) -> None:
        value = torch.as_tensor(value, dtype=self.given.dtype, device=self.given.device)
        if not (value >= 0).all():
            raise InputError(f"noise is {value.tolist()}; pass variances, none negative.")
        bound = self._constraints.get("raw_noise_constraint")
        raw = bound.inverse_transform if bound else torch.log
        self.raw_noise.data = raw(value.expand_as(self.given).clamp_min(1e-300))
        self.given = torch.where(self.given.isnan(), self.given, value)

    @property
    def train_noise(self) -> Tensor:
        """The noise variance of each training row."""
        return torch.where(self.known.isnan(), self.noise[self.sources], self.known)

    @property
    def restricted_by_hand(self) -> bool:
        """Whether a script has registered a prior or a constraint here."""
        return bool(self._priors or self._constraints)

    def restrict_as(self, other: Self) -> None:
        """Take over those of another likelihood."""
        for name in ("_priors", "_constraints", "_modules"):
            getattr(self, name).update(getattr(other, name))

    def follow_known_rows(self) -> None:
        """Give each source whose rows all have known variances the mean of those."""
        means = torch.stack([self.known[self.sources == s].mean() for s in range(len(self.given))])
        self.given = torch.where(means.isnan(), self.given, means)

    def expect_gradients(self, spreads: Tensor) -> None:
        """Give the slopes a noise of their own, if they have none yet. It starts near zero."""
        if self.raw_gradient_noise is None:
            self.raw_gradient_noise = Parameter((1e-10 * spreads**2).log())

    def add_rows(self, X: Tensor, known: Tensor) -> None:
        """Take in further training rows, with their variances or NaN."""
        self.sources = torch.cat([self.sources, split_source(X, self.fidelity_feature)[1].long()])
        self.known = torch.cat([self.known, known])

    def at(self, X: Tensor) -> Tensor:
        """The noise variance of new observations at `... x n x d` points."""
        return self.noise[split_source(X, self.fidelity_feature)[1].long()]

    def _load_from_state_dict(self, state_dict: StateDict, prefix: str, *args: object) -> None:
        state_dict[f"{prefix}given"] = self.given  # It describes this model's own rows.
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _shaped_noise_covar(
        self,
        base_shape: torch.Size,
        *params: Tensor | list[Tensor],
        noise: Tensor | None = None,
        **kwargs: object,
    ) -> DiagLinearOperator:
        if noise is not None:
            return DiagLinearOperator(noise.expand(base_shape))
        X = params[0] if params else None
        X = X[0] if isinstance(X, list | tuple) else X
        on_training_rows = base_shape[-1] == len(self.sources) and (
            X is None or split_source(X, self.fidelity_feature)[1].long().equal(self.sources)
        )
        if on_training_rows:
            noise = self.train_noise
        elif X is not None:
            noise = self.at(X)
        elif len(self.given) == 1:
            noise = self.noise
        else:
            raise InputError("The noise depends on the source; call likelihood(distribution, X).")
        return DiagLinearOperator(noise.expand(base_shape))

    def marginal(
        self,
        function_dist: MultivariateNormal,
        *params: Tensor | list[Tensor],
        noise: Tensor | None = None,
        **kwargs: object,
    ) -> Gaussian:
        if noise is None and isinstance(function_dist, Gaussian) and function_dist.noise:
            noise = function_dist.noise()
        covariance = function_dist.lazy_covariance_matrix.evaluate_kernel()
        noise = self._shaped_noise_covar(function_dist.mean.shape, *params, noise=noise).diagonal()
        variance = covariance.diagonal(dim1=-2, dim2=-1)
        nugget = NUGGET * (variance + NUGGET * variance.mean(-1, keepdim=True))
        return Gaussian(function_dist.mean, covariance.add_diagonal(noise + nugget))

"""Fits that go through GPyTorch's marginal likelihood and BoTorch's optimisers."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeVar
from warnings import WarningMessage

import torch
from botorch.fit import DEFAULT_WARNING_HANDLER, _fit_fallback
from botorch.optim.closures import get_loss_closure_with_grads
from botorch.optim.core import scipy_minimize
from botorch.optim.utils import get_parameters_and_bounds
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from torch import Tensor

from mfgp_torch.models.surrogate import Surrogate
from mfgp_torch.snapshot import snapshot
from mfgp_torch.solvers.distribution import Gaussian

SurrogateT = TypeVar("SurrogateT", bound=Surrogate)

_FIRST_NOISE = 1e-3
"""The least share of the values' variance that is noise while a warp first moves."""


def with_noise(
    model: Surrogate, gaussian: Gaussian, X: Tensor, at: Callable[[Tensor], Tensor]
) -> Gaussian:
    """Tell the likelihood which noise to add: the sources', or the training rows' own."""
    known = model.likelihood.known
    own = X.shape[:-1] == known.shape and X.equal(model.train_inputs[0])
    gaussian.noise = partial(_noise_of_rows, at, X, known if own else None)
    return gaussian


def _noise_of_rows(at: Callable[[Tensor], Tensor], X: Tensor, known: Tensor | None) -> Tensor:
    return at(X) if known is None else torch.where(known.isnan(), at(X), known)


def asks_for_loop(mll: MarginalLogLikelihood, options: Mapping[str, object]) -> bool:
    """Whether a call of `fit_gpytorch_mll` brings an objective or an optimiser of its own."""
    own = any(map(options.get, ("closure", "closure_kwargs", "optimizer", "optimizer_kwargs")))
    return own or type(mll) is not ExactMarginalLogLikelihood


def botorch_loop(mll: MarginalLogLikelihood, options: Mapping[str, Any]) -> MarginalLogLikelihood:
    def stalled(warning: WarningMessage) -> bool:
        # With no floor under the noise, a descent ends where rounding stalls its line search.
        return "ABNORMAL" in str(warning.message) or DEFAULT_WARNING_HANDLER(warning)

    return _fit_fallback(mll=mll, **{"warning_handler": stalled, **options})


def learn_warp(model: SurrogateT, fit: Callable[[SurrogateT], object]) -> None:
    """Learn an input transform's parameters, by turns with the closed-form `fit` of the rest."""
    for turn in range(3):
        copy = snapshot(model, trainable=True)
        copy.input_transform.requires_grad_(False)
        fit(copy)
        if turn == 0:
            # A fit in the wrong coordinates takes noise for detail, which would hold the warp back.
            floor = (_FIRST_NOISE * copy._dataset.y.var(correction=0)).log()
            copy.likelihood.raw_noise.data.clamp_(min=floor)
        for name, parameter in copy.named_parameters():
            parameter.requires_grad &= "scale" in name
        copy._modules["input_transform"] = model.get_submodule("input_transform")
        mll = ExactMarginalLogLikelihood(copy.likelihood, copy).train()
        parameters, bounds = get_parameters_and_bounds(mll, requires_grad=True)
        with torch.enable_grad():
            closure = get_loss_closure_with_grads(mll, parameters)
            scipy_minimize(closure, parameters, bounds, options={"maxiter": 30})

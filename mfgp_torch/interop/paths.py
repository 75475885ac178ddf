"""Posterior sample paths for Thompson sampling, registered with `draw_matheron_paths`.

Random features alone miss the high frequencies that make up what is left of a smooth kernel after
exact data, so their paths are far too confident. Here a path is drawn exactly at a set of anchors,
and random features only fill the gaps between them.
"""

from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.sampling.pathwise import SamplePath, gen_kernel_features
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.utils.sampling import draw_sobol_samples
from torch import Tensor

from mfgp_torch.models.base import KrigingBase
from mfgp_torch.models.surrogate import Surrogate
from mfgp_torch.snapshot import snapshot
from mfgp_torch.solvers.dense import DenseProcess
from mfgp_torch.solvers.process import Conditioned, Process, Projection, whiten

_ANCHORS = 512
_FEATURES = 1024


class PosteriorPaths(SamplePath):
    """Functions drawn from a model's posterior: its mean plus a combination of its blocks."""

    def __init__(self, model: Surrogate, sample_shape: torch.Size) -> None:
        super().__init__()
        if model.batch_shape:
            raise UnsupportedError("Paths cannot be drawn from a batch of fantasy models.")
        self.input_transform = self.output_transform = None
        self.model, self.sample_shape = snapshot(model), sample_shape
        anchors = model.query(_anchors(model))
        projection = model.process.project(anchors)
        zeros = torch.zeros_like(projection.mean)
        self.process = Conditioned(model.process, anchors, projection.mean, zeros)
        self.features: Any = None
        self.added = [self._normal(block.shape[-1]) for block in projection.added]
        self.explained = self._corrections(self.process, len(projection.explained) + 1)
        self.explained[-1] = self.explained[-1] + self._normal(len(anchors))

    def _normal(self, size: int) -> Tensor:
        return self.model._y.new_empty(*self.sample_shape, size).normal_()

    def _corrections(self, process: Process, blocks: int) -> list[Tensor]:
        """The weights of the explained blocks, by Matheron's rule."""
        if isinstance(process, Conditioned):
            earlier = self._corrections(process.base, blocks - 1)
            error = self._error(process.X, process.observed, earlier)
        elif isinstance(process, DenseProcess) and self._draw_prior(process):
            earlier, error = [], _combine(self.features(process.X), self.weights)
        else:
            return [self.model._y.new_zeros(1)] * blocks
        error = error + process.noise.sqrt() * self._normal(len(process.X))
        return [*earlier, -whiten(process.factor, error.unsqueeze(-2)).squeeze(-2)]

    def _draw_prior(self, process: DenseProcess) -> bool:
        try:
            self.features = gen_kernel_features(process.prior.kernel, process.X.shape[1], _FEATURES)
        except NotImplementedError:
            return False
        self.weights = self._normal(self.features.num_outputs)
        return True

    def _error(self, X: Tensor, projection: Projection, explained: list[Tensor]) -> Tensor:
        blocks = [*projection.explained, *projection.added]
        error = torch.zeros_like(projection.mean)
        if self.features is not None:
            error = _combine(self.features(X), self.weights)
        for block, weights in zip(blocks, [*explained, *self.added], strict=True):
            error = error + _combine(block, weights.expand(*weights.shape[:-1], block.shape[-1]))
        return error

    def forward(self, X: Tensor) -> Tensor:
        X = self.model.query(self.model.checked(X))
        projection = self.process.project(X)
        return projection.mean + self._error(X, projection, self.explained)

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """BoTorch's switch for ensembles of models, which these never are."""


def _combine(block: Tensor, weights: Tensor) -> Tensor:
    return torch.einsum("...nk,...k->...n", block, weights)


def _anchors(model: Surrogate) -> Tensor:
    """Points that fill the domain: the ensemble's nodes, or the box of the training inputs."""
    nodes = getattr(getattr(model, "ensemble", None), "points", None)
    if nodes is not None:
        return nodes[torch.randperm(len(nodes), device=nodes.device)[:_ANCHORS]]
    lower, upper = model.train_inputs[0].aminmax(dim=0)
    margin = (upper - lower) / 10
    anchors = draw_sobol_samples(torch.stack([lower - margin, upper + margin]), _ANCHORS, 1)[:, 0]
    if model.fidelity_feature is not None:
        # Three in four are of the top source, which is the one that is optimised.
        index = torch.arange(_ANCHORS, device=anchors.device)
        others = index // 4 % model.num_sources
        anchors[:, model.fidelity_feature] = torch.where(
            index % 4 > 0, model.num_sources - 1, others
        )
    return anchors


@DrawMatheronPaths.register((Surrogate, KrigingBase))
def _draw(model: Surrogate, *, sample_shape: torch.Size, **samplers: Any) -> PosteriorPaths:
    with torch.no_grad():
        return PosteriorPaths(model, sample_shape)

"""Posterior sample paths for Thompson sampling, registered with `draw_matheron_paths`.

Random features alone miss the high frequencies that make up what is left of a smooth kernel after
exact data, so their paths are far too confident. Here a path is drawn exactly at a set of anchors.
What the anchors leave open is filled by a smooth random field, scaled to the exact variance that
remains at each point. That needs nothing of the solver or the kernel.
"""

from collections.abc import Callable
from functools import partial

import torch
from botorch.exceptions import UnsupportedError
from botorch.sampling.pathwise import SamplePath
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.utils.sampling import draw_sobol_samples
from torch import Tensor

from mfgp_torch.data.arrays import split_source
from mfgp_torch.models.model import Model
from mfgp_torch.models.surrogate import Surrogate
from mfgp_torch.snapshot import snapshot
from mfgp_torch.solvers.process import Conditioned

_ANCHORS = 512
_PROBES = 32
_WAVES = 256
_combine = partial(torch.einsum, "...nk,...k->...n")


class PosteriorPaths(SamplePath):
    """Functions drawn from a model's posterior, with its exact mean and variance everywhere.

    The `anchors` by default fill the domain. A `generator` on the CPU replaces the global one.
    """

    def __init__(
        self,
        model: Surrogate,
        sample_shape: torch.Size,
        anchors: Tensor | None = None,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        if model.batch_shape:
            raise UnsupportedError("Paths cannot be drawn from a batch of fantasy models.")
        self.input_transform = self.output_transform = None
        self.model, self.sample_shape, self.relaxed = snapshot(model), sample_shape, False
        if anchors is None:
            probes, anchors = _fill(model, _PROBES), _fill(model, _ANCHORS)
        else:
            # Between the anchors, since nothing is left to vary at them.
            probes = _between(model, anchors[: 2 * _PROBES])
        anchors = model._query(anchors)
        mean = model.process.project(anchors).mean
        self.process = Conditioned(model.process, anchors, mean, torch.zeros_like(mean))

        def covariance(X: Tensor) -> Tensor:
            return self.process.joint_covariance(self.process.project(model._query(X)))

        def normal(*shape: int) -> Tensor:
            device = generator.device if generator else mean.device
            return mean.new_empty(shape, device=device).normal_(generator=generator).to(mean)

        lengths = length_scales(model, probes, covariance)
        self.frequencies = normal(_WAVES, probes.shape[1]) / lengths
        self.weights = normal(*sample_shape, len(anchors))
        self.amplitudes = normal(*sample_shape, 2 * _WAVES) / _WAVES**0.5

    def forward(self, X: Tensor) -> Tensor:
        X = self.model._input_map.perturbed(X)
        column, top = self.model.fidelity_feature, self.model.num_sources - 1
        self.relaxed |= column is not None and top > 0 and bool((X[..., column] % 1).any())
        if column is None or not self.relaxed:
            return self._at(X)
        # BoTorch searches paths within plain bounds. Straight lines between the sources let it,
        # and leave the optimum at a whole source.
        source = X[..., column]
        below = source.detach().floor().masked_fill(source == top, top - 1)
        lower, upper = (self._at(X.select_scatter(below + k, -1, column)) for k in (0, 1))
        return lower + (source - below) * (upper - lower)

    def _at(self, X: Tensor) -> Tensor:
        X = self.model._checked(X)
        mean, errors = self.mean_and_errors(X)
        return self.model._outcome.physical(mean + errors, X)

    def mean_and_errors(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The process's mean at checked points, and what each path adds to it."""
        projection, phase = self.process.project(self.model._query(X)), X @ self.frequencies.T
        field = _combine(torch.cat([phase.cos(), phase.sin()], -1), self.amplitudes)
        error = _combine(projection.explained[-1], self.weights)
        return projection.mean, error + self.process.variance(projection).sqrt() * field

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """BoTorch's switch for ensembles of models, which these never are."""


def length_scales(model: Surrogate, X: Tensor, covariance: Callable[[Tensor], Tensor]) -> Tensor:
    """Those of the squared exponential that loses as much correlation over a short step.

    Args:
        model: Says which columns are discrete, and which points are in the domain.
        X: `n x d` points laid out as `train_X`. Each steps towards the one before it.
        covariance: From `b x 2 x d` pairs of points to their `b x 2 x 2` covariances.
    """
    discrete, ensemble = [*model.columns.categories], getattr(model, "ensemble", None)
    scales = []
    for k, (here, there) in enumerate(zip(X.T, X.roll(1, 0).T, strict=True)):
        whole = k in discrete or k == model.fidelity_feature
        moved = X.select_scatter(there if whole else here.lerp(there, 0.1), 1, k)
        if ensemble is not None:
            moved = moved.where(ensemble.contains(moved)[:, None], X)
        matrix = covariance(torch.stack([X, moved], 1))
        shared = matrix[:, 0, 1].sum() / (matrix[:, 0, 0] * matrix[:, 1, 1]).sqrt().sum()
        step = (moved - X)[:, k].square().mean().sqrt()
        scale = step / (-2 * shared.nan_to_num(1).clamp(0.01, 1 - 1e-9).log()).sqrt()
        scales.append(scale.where(step > 0, 1.0))
    return torch.stack(scales)


def _between(model: Surrogate, X: Tensor) -> Tensor:
    """Points halfway from each to the next, where the model has such points."""
    middle = X.lerp(X.roll(1, 0), 0.5)
    middle[:, model.columns.discrete] = X[:, model.columns.discrete]
    ensemble = getattr(model, "ensemble", None)
    return middle if ensemble is None else middle.where(ensemble.contains(middle)[:, None], X)


def _fill(model: Surrogate, count: int) -> Tensor:
    """Points that fill the domain: the ensemble's nodes, or the box of the training inputs."""
    nodes = getattr(getattr(model, "ensemble", None), "points", None)
    if nodes is not None:
        return nodes[torch.randperm(len(nodes), device=nodes.device)[:count]]
    X, column = model.train_inputs[0], model.fidelity_feature
    lower, upper = X.aminmax(dim=0)
    # A simulator, or a transform such as a logarithm, may not be defined beyond the data.
    fenced = any(hasattr(model, name) for name in ("_blackbox", "ensemble", "input_transform"))
    margin = 0 if fenced else (upper - lower) / 10
    points = draw_sobol_samples(torch.stack([lower - margin, upper + margin]), count, 1)[:, 0]
    for k in [*model.columns.categories, *([] if column is None else [column])]:
        points[:, k] = X[torch.randint(len(X), (count,), device=X.device), k]
    if column is not None:
        # Three in four are of the top source, which is the one that is optimised.
        points[count // 4 :] = model._at_source(split_source(points[count // 4 :], column)[0], None)
    return points


@DrawMatheronPaths.register((Surrogate, Model))
def _draw(model: Surrogate, *, sample_shape: torch.Size, **samplers: object) -> PosteriorPaths:
    with torch.no_grad():
        return PosteriorPaths(model, sample_shape)

"""A noise variance whose logarithm is a smooth function of the inputs."""

from itertools import accumulate
from typing import NamedTuple, Self

import torch
from torch import Tensor

from mfgp_torch.data.arrays import span_of

_BUMPS, _CENTRES = (7, 16), 32
_MOST_BUMPS = 250
"""Along all inputs together. With more inputs the finer curves go, and then the coarser."""
_STEPS = 60
_PRECISIONS = 1e-2, 1e6
"""The bounds on a block's prior precision. At the upper one the block is gone."""


class NoiseShape(NamedTuple):
    """`exp(features(x) @ w)`, averaged over the Gaussian posterior of `w`."""

    box: Tensor
    """`2 x d`. Beyond it the noise stays as it is at the edge."""
    categories: Tensor
    """The number of categories in each input, or 0."""
    centres: Tensor
    """Points of the unit box, about which the inputs may act together."""
    weights: Tensor
    root: Tensor
    """That of their covariance."""

    def blocks(self, x: Tensor) -> list[Tensor]:
        """A constant; each input's line and curves, or categories; and bumps in all at once."""
        t = ((x - self.box[0]) / span_of(self.box)).clamp(0, 1)
        found = [torch.ones_like(t[..., :1])]
        totals = zip(_BUMPS, accumulate(_BUMPS), strict=True)
        sizes = [size for size, total in totals if total * t.shape[-1] <= _MOST_BUMPS]
        for k, count in enumerate(self.categories.long().tolist()):
            if count:
                found.append((x[..., k, None] == torch.arange(count, device=t.device)).to(t))
                continue
            found.append(2 * t[..., k, None] - 1)
            for size in sizes:
                gaps = (size - 1) * t[..., k, None] - torch.arange(size, device=t.device)
                found.append((-0.5 * gaps.square()).exp())
        if len(self.centres):
            gaps = (t.unsqueeze(-2) - self.centres).square().mean(-1)
            found.append((-0.5 * gaps / 0.15**2).exp())
        return found

    def __call__(self, x: Tensor) -> Tensor:
        """At `... x n x d` inputs."""
        features = torch.cat(self.blocks(x), -1)
        # The long tail of a log-normal would swamp the mean where the rows say little.
        doubt = (features @ self.root).square().sum(-1).clamp_max(1)
        return (features @ self.weights + doubt / 2).exp()

    @classmethod
    def fitted(
        cls, x: Tensor, categories: Tensor, errors: Tensor, latent: Tensor
    ) -> tuple[Self, float]:
        """From errors whose variance is the noise plus `latent`, in units of the usual noise.

        Also returns the nats by which it is more probable than a constant.
        """
        box = torch.stack([x.amin(0), x.amax(0)])
        t = (x - box[0]) / span_of(box)
        centres = _spread_out(t, _CENTRES) if x.shape[1] > 1 else t[:0]
        shape = cls(box, categories, centres, x[:0], x[:0])
        blocks = shape.blocks(x)
        weights, root, evidence = _laplace(blocks, errors, latent)
        gain = evidence - _laplace(blocks[:1], errors, latent)[2]
        return shape._replace(weights=weights, root=root), gain


def _spread_out(t: Tensor, count: int) -> Tensor:
    """Points that are each as far as can be from the earlier ones."""
    chosen = [t[(t - 0.5).square().sum(1).argmin()]]
    distances = (t - chosen[0]).square().sum(1)
    while len(chosen) < min(count, len(t) // 4):
        chosen.append(t[distances.argmax()])
        distances = distances.minimum((t - chosen[-1]).square().sum(1))
    return torch.stack(chosen)


def _laplace(blocks: list[Tensor], errors: Tensor, latent: Tensor) -> tuple[Tensor, Tensor, float]:
    """The weights, a root of their covariance, and the log evidence.

    Fisher scoring alternates with the updates of each block's prior precision from MacKay,
    "Bayesian Interpolation", which switch off the inputs that do not matter.
    """
    features = torch.cat(blocks, -1)
    sizes = features.new_tensor([each.shape[1] for each in blocks], dtype=torch.long)
    block = torch.repeat_interleave(sizes)
    weights, precisions = torch.zeros_like(features[0]), torch.ones_like(sizes).to(features)
    for _ in range(_STEPS):
        precisions[0] = _PRECISIONS[0]
        noise, prior = (features @ weights).exp(), precisions[block]
        share, excess = noise / (noise + latent), errors.square() / (noise + latent) - 1
        factor = torch.linalg.cholesky((features.T * share.square()) @ features / 2 + prior.diag())
        covariance = torch.cholesky_inverse(factor)
        misfit = (excess + (noise + latent).log()).sum() + prior @ weights.square()
        evidence = (prior.log().sum() - misfit) / 2 - factor.diagonal().log().sum()
        step = covariance @ (features.T @ (share * excess) / 2 - prior * weights)
        weights = weights + 0.7 * step / (features @ step).abs().max().clamp_min(1)
        freedom = block.bincount(1 - prior * covariance.diagonal())
        precisions = (freedom / (block.bincount(weights.square()) + 1e-30)).clamp(*_PRECISIONS)
    identity = torch.ones_like(weights).diag()
    return weights, torch.linalg.solve_triangular(factor.T, identity, upper=True), float(evidence)

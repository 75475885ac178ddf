"""Feature maps of the package's kernels, registered with BoTorch's pathwise sampling."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from botorch.sampling.pathwise.features import FeatureMap, gen_kernel_features
from botorch.sampling.pathwise.features.generators import GenKernelFeatures
from botorch.utils.sampling import draw_sobol_normal_samples
from gpytorch.kernels import Kernel
from torch import Tensor

from mfgp_torch.kernels.blend import BlendKernel, length_scaled
from mfgp_torch.kernels.ensemble import EnsembleKernel
from mfgp_torch.kernels.separable import SeparableKernel


class KernelFeatures(FeatureMap):
    """`... x n x num_outputs` features whose inner products approximate a kernel."""

    def __init__(self, kernel: Kernel, function: Callable[[Tensor], Tensor], count: int) -> None:
        super().__init__()
        self.kernel, self.function, self.num_outputs = kernel, function, count
        self.batch_shape = kernel.batch_shape
        # Not None, which the feature map of a ScaleKernel would call.
        self.input_transform = self.output_transform = torch.nn.Identity()

    def forward(self, x: Tensor) -> Tensor:
        columns = self.kernel.active_dims
        return self.function(x if columns is None else x.index_select(-1, columns))


def _inputs(kernel: Kernel, num_inputs: int) -> int:
    return num_inputs if kernel.active_dims is None else len(kernel.active_dims)


def _fourier(kernel: BlendKernel, frequencies: Tensor, x: Tensor) -> Tensor:
    phase = length_scaled(kernel, x) @ frequencies.T
    half, roughness = len(frequencies) // 2, kernel.roughness
    weights = torch.cat([1 - roughness, roughness], -1).repeat_interleave(half, -1) / half
    return torch.cat([phase.cos() * weights.sqrt(), phase.sin() * weights.sqrt()], -1)


@GenKernelFeatures.register(BlendKernel)
def blend_features(
    kernel: BlendKernel, num_inputs: int, num_outputs: int, nu: float = 1.5
) -> KernelFeatures:
    """Those of a blend whose rough part has the smoothness `nu`."""
    half, like = max(num_outputs // 4, 1), kernel.lengthscale
    inputs = len(kernel.coordinates.groups) if kernel.coordinates else _inputs(kernel, num_inputs)
    normal = draw_sobol_normal_samples(inputs, half, like.device, like.dtype)
    # A Matern spectrum is Student's t with 2 nu degrees of freedom.
    squares = like.new_empty(half, round(2 * nu)).normal_().square()
    student = normal * squares.mean(-1, keepdim=True).rsqrt()
    return KernelFeatures(kernel, partial(_fourier, kernel, torch.cat([normal, student])), 4 * half)


@GenKernelFeatures.register(EnsembleKernel)
def _ensemble(kernel: EnsembleKernel, *, num_inputs: int, num_outputs: int) -> KernelFeatures:
    if kernel.ensemble.taper is not None:
        raise NotImplementedError("A tapered ensemble has no finite set of features.")
    return KernelFeatures(kernel, kernel.features, kernel.ensemble.rank)


def _loaded(kernel: SeparableKernel, maps: Sequence[FeatureMap], X: Tensor) -> Tensor:
    x, source = kernel._split(X)
    pairs = zip(kernel._loadings(x, source), maps, strict=True)
    return torch.cat([(F.unsqueeze(-1) * phi(x).unsqueeze(-2)).flatten(-2) for F, phi in pairs], -1)


@GenKernelFeatures.register(SeparableKernel)
def _separable(kernel: SeparableKernel, *, num_inputs: int, num_outputs: int) -> KernelFeatures:
    inputs = _inputs(kernel, num_inputs) - (kernel.fidelity_feature is not None)
    maps = [gen_kernel_features(each, inputs, num_outputs) for each in kernel.kernels]
    count = sum(rank * phi.num_outputs for rank, phi in zip(kernel._ranks(), maps, strict=True))
    return KernelFeatures(kernel, partial(_loaded, kernel, maps), count)

"""Give a model its kernels of the inputs: the default one, or the user's."""

import copy
from collections.abc import Sequence

import torch
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor

from mfgp_torch.data.arrays import span_of
from mfgp_torch.data.training import TrainingData
from mfgp_torch.ensemble.labels import Geometry
from mfgp_torch.errors import InputError
from mfgp_torch.kernels.blend import BlendKernel, log_scale
from mfgp_torch.kernels.categories import CategoryCoordinates
from mfgp_torch.kernels.ensemble import Chords
from mfgp_torch.snapshot import snapshot


def spatial_kernel(
    kernel: Kernel | None,
    data: TrainingData,
    variance: Tensor,
    columns: Sequence[int] | None = None,
) -> Kernel:
    """The default kernel for the data's inputs, or the user's, given a variance if it has none.

    With `columns`, the kernel picks those of the inputs for itself.
    """
    x = data.x
    if kernel is None:
        inputs = list(range(x.shape[1]) if columns is None else columns)
        used = x[:, inputs]
        counts = [data.categories.get(i, 0) for i in inputs]
        coordinates, span = None, span_of(used)
        if any(counts):
            y = (data.y - data.centres[data.source]) / data.spreads[data.source]
            coordinates = CategoryCoordinates.of(used, y, counts)
            span = coordinates.span(used)
        with x.device:
            leaf = BlendKernel(coordinates, ard_num_dims=len(inputs), active_dims=columns)
            kernel = ScaleKernel(leaf, outputscale_constraint=log_scale())
        leaf.raw_lengthscale.data = (span * (0.4 * len(span) ** 0.5)).log().unsqueeze(0)
        leaf.raw_roughness.data = leaf.raw_roughness.data.to(x)
        kernel.raw_outputscale.data = variance.log()
        return kernel
    if not isinstance(kernel, Kernel) or kernel.batch_shape:
        raise InputError(f"covar_module is {kernel!r}; pass a GPyTorch kernel with no batch shape.")
    if not any(isinstance(module, ScaleKernel) for module in kernel.modules()):
        with x.device:
            kernel = ScaleKernel(kernel, outputscale_constraint=log_scale())
    kernel.to(x)
    if columns is not None:
        # Renumbered columns would be wrong in the next model that the user's kernel is given to.
        if list(columns) != list(range(len(columns))):
            kernel = snapshot(kernel, trainable=True)
        x = x[:, list(columns)]
    for module in kernel.modules():
        if hasattr(module, "_adapt_to"):
            module._adapt_to(x)
    try:
        kernel(x[:2]).to_dense()
    except (RuntimeError, IndexError) as error:
        raise InputError(
            f"covar_module fails on {x.shape[1]} inputs (it sees no source column): {error}"
        ) from error
    if columns is not None:
        seen = torch.tensor(list(columns), device=x.device)
        seen = seen if kernel.active_dims is None else seen[kernel.active_dims]
        kernel.active_dims = seen
        if isinstance(kernel, ScaleKernel):
            kernel.base_kernel.active_dims = seen
    return kernel


def spherical_kernel(geometry: Geometry, x: Tensor, variance: Tensor) -> Kernel:
    """The default kernel for `n x d` inputs of which some are angles."""
    chords = Chords(geometry, x.shape[1])
    with x.device:
        kernel = BlendKernel(chords).to(x)
        kernel.lengthscale = 0.5 * chords.span(x)
        scaled = ScaleKernel(kernel, outputscale_constraint=log_scale()).to(x)
    scaled.outputscale = variance
    return scaled


def one_each(
    kernels: Kernel | Sequence[Kernel | None] | None, count: int, what: str
) -> list[Kernel | None]:
    """`count` separate kernels, from None, one kernel to copy, or a list."""
    if not isinstance(kernels, list | tuple | torch.nn.ModuleList):
        return [kernels, *(copy.deepcopy(kernels) for _ in range(count - 1))]
    if len(kernels) != count:
        raise InputError(f"covar_module holds {len(kernels)} kernels; pass {count}: {what}.")
    listed = list(kernels)
    repeated = [any(kernel is other for other in listed[:i]) for i, kernel in enumerate(listed)]
    return [copy.deepcopy(k) if again else k for k, again in zip(listed, repeated, strict=True)]

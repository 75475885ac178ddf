"""The covariance of a simulation ensemble, as in Yang, Barajas-Solano, Tartakovsky and
Tartakovsky, "Physics-Informed CoKriging"."""

import torch
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import LinearOperator, MatmulLinearOperator, RootLinearOperator
from torch import Tensor

from mfgp_torch.ensemble import Ensemble
from mfgp_torch.ensemble.fidelity import check_ensembles
from mfgp_torch.ensemble.labels import Geometry
from mfgp_torch.kernels.blend import Coordinates
from mfgp_torch.operators.nystrom import BatchIndex
from mfgp_torch.records import storable
from mfgp_torch.snapshot import snapshot


def check_ensemble(ensemble: Ensemble) -> Ensemble:
    """Return a view that shares the tables, so that casting or moving it spares the original."""
    check_ensembles(ensemble=ensemble)
    return snapshot(ensemble, trainable=True)


@storable("Chords", part=True)
class Chords(Coordinates):
    """Straight-line distances on the sphere. Longitude's length scale is that along the equator."""

    def __init__(self, geometry: Geometry, dim: int) -> None:
        super().__init__()
        self.geometry, self.dim = Geometry(*geometry), dim  # A file gives a list.
        owners = self.geometry.owners(dim)
        self.groups = [sorted(set(owners)).index(owner) for owner in owners]
        self.register_buffer("spherical", torch.tensor(True, device="cpu"))  # marks state dicts

    def forward(self, x: Tensor) -> Tensor:
        return self.geometry.chords(x)


class _LazyCovariance(LazyEvaluatedKernelTensor):
    """Has the dtype of the inputs, as its values will. GPyTorch's has that of the kernel."""

    @property
    def dtype(self) -> torch.dtype:
        return self.x1.dtype


class EnsembleKernel(Kernel):
    """The sample covariance of an ensemble: of low rank, differentiable, with nothing to train.

    It is in physical units, so give a stock BoTorch model `outcome_transform=None`.
    """

    def __init__(self, ensemble: Ensemble, **kwargs: object) -> None:
        with torch.device("cpu"):  # GPyTorch checks a constraint that it never uses.
            super().__init__(**kwargs)
        self.ensemble = check_ensemble(ensemble)
        # GPyTorch reads the dtype and device from parameters, and there are none.
        self.placement = torch.nn.Module()
        example = next(ensemble.buffers(), torch.empty(0, device="cpu"))
        example = example.new_empty(0, dtype=torch.float64)
        self.placement.register_buffer("example", example, persistent=False)

    @property
    def dtype(self) -> torch.dtype:
        dtypes = {self.placement.get_buffer("example").dtype, *(p.dtype for p in self.parameters())}
        if len(dtypes) > 1:
            raise RuntimeError(f"The kernel's parameters have multiple dtypes: {dtypes}.")
        return dtypes.pop()

    @property
    def device(self) -> torch.device:
        return self.placement.get_buffer("example").device

    def __call__(self, *args: object, **params: object) -> Tensor | LinearOperator:
        result = super().__call__(*args, **params)
        if not isinstance(result, LazyEvaluatedKernelTensor):
            return result
        return _LazyCovariance(
            result.x1, result.x2, self, result.last_dim_is_batch, **result.params
        )

    def features(self, x: Tensor) -> Tensor:
        """`... x n x rank` features, whose inner products are the covariance before tapering."""
        return self.ensemble.evaluate(x.double())[1].to(x.dtype)

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object
    ) -> Tensor | LinearOperator:
        left = self.features(x1)
        if self.batch_shape:
            batch = torch.broadcast_shapes(self.batch_shape, left.shape[:-2])
            left = left.expand(*batch, *left.shape[-2:])
        # Identity, not equality: a root of equal but distinct tensors doubles one's gradient.
        right = left if x2 is x1 else self.features(x2)
        taper = self.ensemble.taper
        if diag:
            variance = (left * right).sum(-1)
            if taper is None or x2 is x1:
                return variance
            return variance * taper(x1.unsqueeze(-2), x2.unsqueeze(-2))[..., 0, 0].to(variance)
        if taper is not None:
            return (left @ right.mT) * taper(x1, x2).to(left)
        return RootLinearOperator(left) if x2 is x1 else MatmulLinearOperator(left, right.mT)

    def __getitem__(self, index: BatchIndex) -> "EnsembleKernel":
        if not self.batch_shape:
            return self
        shape = torch.empty(self.batch_shape, device="cpu")[index].shape
        return EnsembleKernel(self.ensemble, batch_shape=shape, active_dims=self.active_dims)

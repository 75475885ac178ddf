"""A learned form, as the kernel that any solver can condition on."""

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from mfgp_torch.priors.forms import Form


def default_coordinates(kernel: Kernel, x: Tensor) -> Tensor:
    """The inputs that a default kernel uses, with its own places for any categories."""
    mapping = kernel.base_kernel.coordinates
    x = x if kernel.active_dims is None else x.index_select(-1, kernel.active_dims)
    return x if mapping is None else mapping(x)


class FormKernel(Kernel):
    """The covariance of a form's transformed values, in place of a level's `default` kernel."""

    def __init__(self, form: Form, default: Kernel) -> None:
        with form.box.device:
            super().__init__()
        # In a tuple, since it lends only its coordinates and is no part of this kernel.
        self.form, self.axes, self.default = form, form.axes.T, (default,)

    def warped(self, x: Tensor) -> Tensor:
        return self.form.warped(default_coordinates(self.default[0], x))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> Tensor:
        if diag and x1 is x2:
            return self.form.variance * torch.ones_like(x1[..., 0])
        a, b = self.warped(x1) @ self.axes, self.warped(x2) @ self.axes
        if diag:
            return (
                self.form.variance
                * self.form.correlation(a[..., None, :], b[..., None, :])[..., 0, 0]
            )
        return self.form.variance * self.form.correlation(a, b)

"""The Matern family, for every kernel and solver, in NumPy or torch."""

import math
from typing import Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

Array = TypeVar("Array", np.ndarray, Tensor)


class Matern(Generic[Array]):
    """The correlation at a distance `r`, as a function of the exponent `t = -r^2 / 2`.

    For `nu = p + 1/2` it is `theta_p(z) exp(-z) / theta_p(0)`, where `z = sqrt(2 nu) r` and
    `theta_p` is the reverse Bessel polynomial. For infinite `nu` it is the Gaussian, `exp(t)`.
    """

    def __init__(self, exponent: Array, nu: float) -> None:
        self.nu = nu
        self.z: Array
        self.decay: Array
        if nu == math.inf:
            self.decay = exponent.exp() if isinstance(exponent, Tensor) else np.exp(exponent)
        elif isinstance(exponent, Tensor):
            # The floor keeps the root's gradient finite.
            self.z = (exponent * (-4 * nu)).clamp_min_(1e-30).sqrt_()
            self.decay = self.z.neg().exp_()
        else:
            self.z = np.sqrt(abs(exponent * (4 * nu)))
            self.decay = np.exp(-self.z)

    def value(self) -> Array:
        return self.derivative(0)

    def derivative(self, order: int) -> Array:
        """That in `t`. Each order lowers the polynomial's index by one."""
        if self.nu == math.inf:
            return self.decay
        p = int(self.nu)
        index = p - order
        result = self._decayed_polynomial(index if index >= 0 else -index - 1)
        factor = (2 * self.nu) ** order / math.prod(range(1, 2 * p, 2))
        if factor != 1:
            result = result * factor
        if index >= 0:
            return result
        # The chain rule multiplies this pole by powers of the distance that vanish faster.
        apart = self.z > 1e-14
        return result * apart * (self.z + ~apart) ** (2 * index + 1)

    def _decayed_polynomial(self, degree: int) -> Array:
        """`theta_degree(z) exp(-z)`, by Horner's rule."""
        if not degree:
            return self.decay
        coefficients = [
            math.perm(degree + k, 2 * k) / (2**k * math.factorial(k)) for k in range(1, degree + 1)
        ]
        result = self.z + coefficients[0]
        for coefficient in coefficients[1:]:
            result = result * self.z + coefficient
        result *= self.decay
        return result


def blend(exponent: Tensor, roughness: Tensor) -> Tensor:
    """`(1 - roughness) Gaussian + roughness Matern-3/2`."""
    return torch.lerp(exponent.exp(), Matern(exponent, 1.5).value(), roughness)

"""The posterior of the lowest level under its learned forms, as one process in physical units."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from mfgp_torch.data.arrays import split_source
from mfgp_torch.kernels.separable import terms_of
from mfgp_torch.means import Trend
from mfgp_torch.priors.forms import BoxCox, Form
from mfgp_torch.priors.moments import PriorMoments, active, unscaled
from mfgp_torch.snapshot import snapshot
from mfgp_torch.solvers.dense import DenseProcess
from mfgp_torch.solvers.process import Process, Projection
from mfgp_torch.solvers.regression import Regression


def default_coordinates(kernel: Kernel, x: Tensor) -> Tensor:
    """The inputs that a default kernel uses, with its own places for any categories."""
    mapping, x = unscaled(kernel)[1].coordinates, active(kernel, x)
    return x if mapping is None else mapping(x)


class _FormKernel(Kernel):
    def __init__(self, form: Form) -> None:
        super().__init__()
        self.form = form

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> Tensor:
        correlation = torch.ones_like(x1[..., 0]) if diag else self.form.correlation(x1, x2)
        return self.form.variance * correlation


class _Scaled(NamedTuple):
    """A projection in transformed units, with what turns its errors into physical ones."""

    projection: Projection
    scale: Tensor
    variance: Tensor


class BackTransformed(Process):
    """A mixture of processes of transformed values, as the Gaussian process with its moments.

    Each passes its mean through the inverse of its transform, and its errors through the slope.
    """

    def __init__(self, forms: Sequence[Form], processes: Sequence[Process]) -> None:
        self.forms, self.processes = forms, processes
        self.width = sum(each.width for each in processes)

    def seen(self, form: Form, X: Tensor) -> Tensor:
        """The points that a form's process takes."""
        raise NotImplementedError

    def project(self, X: Tensor) -> Projection:
        parts, means = [], []
        for form, process in zip(self.forms, self.processes, strict=True):
            own = process.project(self.seen(form, X))
            mean, variance = own.mean, form.optimism * process.variance(own)
            slope = _slope(form.output, mean, variance.sqrt()) * form.weight.sqrt()
            parts.append(_Scaled(own, slope * form.optimism.sqrt(), slope.square() * variance))
            means.append(form.output.inverse(mean) if form.output else mean)
        if len(means) == 1:
            return Projection(means[0], parts)
        table, weights = torch.stack(means, -1), torch.stack([form.weight for form in self.forms])
        mean = table @ weights
        return Projection(mean, parts, [], [(table - mean.unsqueeze(-1)) * weights.sqrt()])

    def prior_covariance(self, a: Projection, b: Projection) -> Tensor:
        terms = [
            process.covariance(left.projection, right.projection)
            * (left.scale.unsqueeze(-1) * right.scale.unsqueeze(-2))
            for process, left, right in zip(self.processes, a.prior, b.prior, strict=True)
        ]
        return sum(terms[1:], terms[0])

    def prior_variance(self, a: Projection) -> Tensor:
        return torch.stack([part.variance for part in a.prior]).sum(0)

    def magnitude(self, a: Projection) -> Tensor:
        pairs = zip(self.processes, a.prior, strict=True)
        return torch.stack([p.magnitude(own.projection) * own.scale**2 for p, own in pairs]).sum(0)


def _slope(output: BoxCox | None, mean: Tensor, deviation: Tensor | float = 0.0) -> Tensor:
    return output.slope(mean, deviation) if output else torch.ones_like(mean)


class LowestLevel(BackTransformed):
    """Kriging of the lowest level's rows under each of its forms, of which the first is best."""

    processes: Sequence[DenseProcess]

    def __init__(self, regression: Regression, forms: Sequence[Form]) -> None:
        data = regression.data
        self.kernel = snapshot(terms_of(regression.covar_module)[0])
        self.column = data.fidelity_feature
        rows = regression.rows(regression.distinct & (data.source == 0))
        self.X, y, known = data.X[rows], data.y[rows], regression.known_noise()[rows]
        processes = []
        for form in forms:
            z, values = self.seen(form, self.X), form.output.forward(y) if form.output else y
            mean = Trend(z, None, values.mean(0, keepdim=True), data.spreads[:1])
            noise = torch.where(known.isnan(), form.noise, known)
            processes.append(DenseProcess(PriorMoments(mean, _FormKernel(form)), z, values, noise))
        super().__init__(forms, processes)
        self.relative_variance = forms[0].variance / data.spreads[0] ** 2

    def warped(self, form: Form, X: Tensor) -> Tensor:
        return form.warped(default_coordinates(self.kernel, split_source(X, self.column)[0]))

    def seen(self, form: Form, X: Tensor) -> Tensor:
        return self.warped(form, X) @ form.axes.T

    @cached_property
    def weights(self) -> Tensor:
        """Those of the rows' correlations in the best form's mean."""
        return self.forms[0].variance * self.processes[0].weights

    @cached_property
    def steepness(self) -> Tensor:
        """The root mean square of the gradient's length, over the rows."""
        rows = Shape(self, self.X[:: -(-len(self.X) // 500)])
        return rows.gradient.square().sum(-1).mean().sqrt().clamp_min(1e-100)


class Shape:
    """What the best form of the lowest level says at `... x N x d` points, worked out on demand."""

    def __init__(self, level: LowestLevel, X: Tensor) -> None:
        self.level, self.form, self.X = level, level.forms[0], X

    @cached_property
    def t(self) -> Tensor:
        """The warped coordinates."""
        return self.level.warped(self.form, self.X)

    @cached_property
    def z(self) -> Tensor:
        return self.t @ self.form.axes.T

    @cached_property
    def scale(self) -> Tensor:
        """The slope of the physical value in the transformed one."""
        if self.form.output is None:
            return torch.ones_like(self.X[..., 0])
        process = self.level.processes[0]
        varying = self.form.correlation(self.z, process.X) @ self.level.weights
        offset, basis = process.prior.trend(self.z)
        return self.form.output.slope(offset + basis @ process.coefficients + varying)

    @cached_property
    def gradient(self) -> Tensor:
        """That of the physical mean in `t`."""
        gradient = self.form.gradient(self.z, self.level.processes[0].X, self.level.weights)
        return self.scale.unsqueeze(-1) * gradient

    @cached_property
    def shifts(self) -> Tensor:
        """How the mean changes as each coordinate shifts; the mean square length is 1."""
        return self.gradient / self.level.steepness

    @cached_property
    def variance(self) -> Tensor:
        """That of the form's prior, as a multiple of the level's own."""
        return self.scale.square() * self.level.relative_variance

    def covariance(self, other: "Shape") -> Tensor:
        scales = self.scale.unsqueeze(-1) * other.scale.unsqueeze(-2)
        return scales * self.level.relative_variance * self.form.correlation(self.z, other.z)

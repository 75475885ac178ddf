"""Regressions in the units of a `Form`, and their posteriors brought back to physical units."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from mfgp_torch.data.arrays import split_source
from mfgp_torch.data.training import TrainingData
from mfgp_torch.kernels.ar1 import AR1Kernel
from mfgp_torch.kernels.categories import first_coordinates
from mfgp_torch.means import recentre
from mfgp_torch.priors.forms import Form, FormKernel, warp
from mfgp_torch.snapshot import snapshot
from mfgp_torch.solvers.process import Process, Projection
from mfgp_torch.solvers.regression import Regression


def lowest_in_form(regression: Regression, form: Form) -> Regression:
    """A copy whose lowest level has the form's values, kernel and noise."""
    variant = _with_power(regression, form, regression.data.source == 0)
    kernel: Kernel = variant.covar_module
    if isinstance(kernel, AR1Kernel):
        kernel.kernels[0] = FormKernel(form, kernel.kernels[0])
    else:
        variant.covar_module = FormKernel(form, kernel)
    variant.likelihood.raw_noise.data[0] = form.noise.log()
    return variant


def all_in_form(regression: Regression, form: Form) -> Regression:
    """A copy in which every source has the form's warps and power, under the model's own kernel."""
    variant = _with_power(regression, form, regression.data.source >= 0)
    X = warped_points(form, regression.data, regression.data.X)
    variant.data = variant.data._replace(X=X, x=split_source(X, variant.data.fidelity_feature)[0])
    return variant


def warped_points(form: Form, data: TrainingData, X: Tensor) -> Tensor:
    """Points laid out as the data's, with each input warped within its own range."""
    columns = [each for each in range(X.shape[-1]) if each != data.fidelity_feature]
    places = first_coordinates([data.categories.get(i, 0) for i in range(len(columns))])
    bent = {column: at for column, at in zip(columns, places, strict=True) if form.bends[at]}
    (lower, upper), result = form.box[:, [*bent.values()]], X.clone()
    t = warp((X[..., [*bent]] - lower) / (upper - lower), form.bends[[*bent.values()]])[0]
    result[..., [*bent]] = lower + t * (upper - lower)
    return result


def _with_power(regression: Regression, form: Form, rows: Tensor) -> Regression:
    variant, data = snapshot(regression, trainable=True), regression.data
    variant.memo = None
    if form.output:
        y = data.y.masked_scatter(rows, form.output.forward(data.y[rows]))
        variant.data = data = data.with_values(y)
        recentre(variant.mean_module, data)
    return variant


class _InForm(NamedTuple):
    """A projection in transformed units, with what turns its errors into physical ones."""

    projection: Projection
    scale: Tensor
    variance: Tensor


class BackTransformed(Process):
    """A mixture of processes of transformed values, as the Gaussian process with its moments.

    Each passes its mean through the inverse of its form's power, and its errors through the slope.
    If given, `seen` maps the points first.
    """

    def __init__(
        self,
        forms: Sequence[Form],
        processes: Sequence[Process],
        seen: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self.forms, self.processes, self.seen = forms, processes, seen
        self.base, self.width = processes[0], sum(each.width for each in processes)
        self.weights = torch.stack([form.weight for form in forms])

    def project(self, X: Tensor) -> Projection:
        X, parts, means = self.seen(X) if self.seen else X, [], []
        for form, process in zip(self.forms, self.processes, strict=True):
            own = process.project(X)
            mean, variance = own.mean, process.variance(own)
            scale = (form.weight * form.optimism).sqrt().expand_as(mean)
            if form.output:
                scale = scale * form.output.slope(mean, (form.optimism * variance).sqrt())
                mean = form.output.inverse(mean)
            parts.append(_InForm(own, scale, scale.square() * variance))
            means.append(mean)
        if len(means) == 1:
            return Projection(means[0], parts)
        table = torch.stack(means, -1)
        mean = table @ self.weights
        return Projection(mean, parts, [], [(table - mean.unsqueeze(-1)) * self.weights.sqrt()])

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

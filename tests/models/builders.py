"""Every regression model on one small problem. A new model joins the contract suite here."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest
import torch

import mfgp_torch as mf
from mfgp_torch.models.blackbox import BlackboxCoKriging
from mfgp_torch.models.sparse import SparseCoKriging


def truth(x):
    return torch.sin(5 * x[..., 0]) + x[..., 1] ** 2 + 0.5 * x[..., 0] * x[..., 1]


def simulator(x, source):
    bias = 0.3 * torch.cos(3 * x[..., 1] + source) + 0.2 * x[..., 0]
    return (0.8 + 0.3 * source) * truth(x) + bias


def points(count, seed):
    return torch.as_tensor(np.random.default_rng(seed).random((count, 2)))


class Units(NamedTuple):
    x_scale: tuple = (1.0, 1.0)
    x_offset: tuple = (0.0, 0.0)
    y_scale: float = 1.0
    y_offset: float = 0.0

    def x(self, x):
        return x * x.new_tensor(self.x_scale) + x.new_tensor(self.x_offset)

    def unit_x(self, x):
        return (x - x.new_tensor(self.x_offset)) / x.new_tensor(self.x_scale)

    def y(self, y):
        return y * self.y_scale + self.y_offset


UNIT = Units()


def members(x):
    """24 runs that span the truth roughly, but not exactly."""
    rng = np.random.default_rng(0)
    waves, phases = x.new_tensor(rng.normal(0, 3, (2, 40))), x.new_tensor(rng.uniform(0, 6, 40))
    weights = x.new_tensor(rng.normal(0, 0.12, (24, 40)))
    return simulator(x, 0) + weights @ torch.cos(x @ waves + phases).T


def ensemble(units=UNIT):
    axis = torch.linspace(0, 1, 21, dtype=torch.float64)
    values = units.y(members(torch.cartesian_prod(axis, axis))).reshape(-1, 21, 21)
    return mf.Ensemble.from_grid(list(units.x(torch.stack([axis, axis], 1)).T), values, smooth=True)


def low_fidelity(units, x):
    return units.y(simulator(units.unit_x(x), 0))


class Spec(NamedTuple):
    make: Callable
    sources: int
    extras: Callable = lambda units: {}
    cheap: int = 18

    def data(self, units=UNIT, noise=0.0):
        x = [*[points(self.cheap, 1), points(14, 2)][: self.sources - 1], points(10, 0)]
        y = [simulator(x[s], s) for s in range(self.sources - 1)] + [truth(x[-1])]
        X, Y = mf.stack_levels([(units.x(a), b) for a, b in zip(x, y, strict=True)])
        Y = units.y(Y + noise * torch.as_tensor(np.random.default_rng(3).normal(size=Y.shape)))
        return (X if self.sources > 1 else X[:, :-1]), Y

    def build(self, X=None, Y=None, units=UNIT, **options):
        if X is None:
            X, Y = self.data(units)
        return self.make(X, Y, **self.extras(units), **options)

    def at(self, x, source=None):
        """Points in the layout of `train_X`."""
        if self.sources == 1:
            return x
        source = self.sources - 1 if source is None else source
        return torch.cat([x, torch.full_like(x[..., :1], source)], -1)


def with_ensemble(units):
    return {"ensemble": ensemble(units)}


SPECS = {
    "Kriging": Spec(mf.Kriging, 1),
    "CoKriging": Spec(mf.CoKriging, 3),
    "CoKriging-linear": Spec(partial(mf.CoKriging, rho="linear", trend="linear"), 2),
    "CoKriging-nonlinear": Spec(partial(mf.CoKriging, link="nonlinear"), 3),
    "CoKriging-single": Spec(partial(mf.CoKriging, average=False), 2),
    "CoKriging-learned": Spec(mf.CoKriging, 2, cheap=48),
    "Continuous": Spec(partial(mf.ContinuousCoKriging, target_fidelity=2), 3),
    "PhIK": Spec(mf.PhIK, 1, with_ensemble),
    "PhIK-shifted": Spec(partial(mf.PhIK, shift_mean=True), 1, with_ensemble),
    "CoPhIK": Spec(mf.CoPhIK, 1, with_ensemble),
    "CoPhIK-realization": Spec(partial(mf.CoPhIK, method="realization"), 1, with_ensemble),
    "CoPhIK-certain": Spec(partial(mf.CoPhIK, keep_certain=True), 1, with_ensemble),
    "WeightedSum": Spec(mf.WeightedSumFusion, 3),
    "IndependentDiscrepancy": Spec(mf.IndependentDiscrepancyFusion, 3),
    "CommonCorrelation": Spec(mf.CommonCorrelationFusion, 3),
    "Sparse": Spec(partial(SparseCoKriging, num_inducing=14), 2),
    "Blackbox": Spec(BlackboxCoKriging, 2, lambda u: {"low_fidelity": partial(low_fidelity, u)}),
}


def without_learning():
    """A context in which a default model is the one that a user's own transform keeps."""
    return mock.patch("mfgp_torch.models.model.Model._learns", False)


def quick_only(quick, cases):
    """Parameters for a slow test, of which all but the `quick` are left to the statistical tier."""
    return [c if c in quick else pytest.param(c, marks=pytest.mark.statistical) for c in cases]


FEW_ARE_QUICK = quick_only(["Kriging", "CoKriging-linear", "PhIK"], SPECS)


@cache
def fitted(name):
    """A fitted model with a little noise, shared between tests that leave it unchanged."""
    spec = SPECS[name]
    return spec.build(*spec.data(noise=0.02), noise=4e-4).fit()

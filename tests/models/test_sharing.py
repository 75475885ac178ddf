"""Copies and threads get the answers that the model itself gives."""

import copy
import threading

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from threadpoolctl import ThreadpoolController

import mfgp_torch as mf
from mfgp_torch.fitting.search import blas_threads
from tests.models.builders import SPECS, points, truth


class Interrupted(RBFKernel):
    """Lets another caller in at the moment when GPyTorch has cleared its `active_dims`."""

    callers = []  # noqa: RUF012  Shared by every copy.

    def forward(self, x1, x2, **params):
        while self.callers:
            self.callers.pop()()
        return super().forward(x1, x2, **params)


@pytest.mark.parametrize("name", ["Kriging", "CoKriging-single", "CoPhIK", "CommonCorrelation"])
def test_a_prediction_during_another_sees_the_right_columns(name):
    kernel = ScaleKernel(Interrupted(active_dims=[0]) * MaternKernel(active_dims=[1]))
    model = SPECS[name].build(*SPECS[name].data(noise=0.02), covar_module=kernel, priors=False)
    x, found = points(5, 9), []
    expected = model.fit().predict(x)
    other = threading.Thread(target=lambda: found.append(model.predict(x)))
    Interrupted.callers.append(lambda: (other.start(), other.join()))
    torch.testing.assert_close([model.predict(x), *found], [expected, expected], rtol=0, atol=0)


def test_overlapping_fits_leave_the_count_of_threads_as_it_was():
    blas = ThreadpoolController().select(user_api="blas")
    with blas.limit(limits=2):
        before = [each.num_threads for each in blas.lib_controllers]
        first, second = blas_threads(10), blas_threads(10)
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert all(each.num_threads == 1 for each in blas.lib_controllers)
        second.__exit__(None, None, None)
        assert [each.num_threads for each in blas.lib_controllers] == before


def test_copies_of_float32_results_keep_their_values():
    x = points(30, 0).float()
    model = mf.Kriging(x, truth(x)).fit()
    with torch.no_grad():
        means = [model.posterior(row[None]).mean for row in x]
    assert np.array_equal(torch.cat(copy.deepcopy(means)), torch.cat(means))

"""The positions of categories."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import mfgp_torch as mf
from mfgp_torch.kernels import BlendKernel
from mfgp_torch.kernels.categories import CategoryCoordinates


def rows(count, seed, size=40):
    rng = np.random.default_rng(seed)
    x = torch.as_tensor(np.column_stack([rng.integers(count, size=size), rng.random((size, 2))]))
    return x, torch.as_tensor(rng.normal(size=size))


@given(st.integers(1, 30), st.integers(0, 1000))
def test_distances_do_not_depend_on_labels(count, seed):
    x, y = rows(count, seed)
    other = x.clone()
    other[:, 0] = torch.as_tensor(np.random.default_rng(seed).permutation(count))[x[:, 0].long()]
    a, b = (CategoryCoordinates.of(each, y, [count, 0, 0])(each) for each in (x, other))
    assert_close(torch.cdist(a, a), torch.cdist(b, b), atol=1e-6, rtol=0)


def test_the_kernel_is_the_dense_formula():
    x, y = rows(4, 0, size=12)
    coordinates = CategoryCoordinates.of(x, y, [4, 0, 0])
    coordinates.moves.data = torch.as_tensor(np.random.default_rng(1).normal(size=(4, 3)))
    kernel, lengths = BlendKernel(coordinates).double(), np.array([2.0, 0.5, 0.8])
    kernel.lengthscale, kernel.raw_roughness.data[:] = torch.as_tensor(lengths), -50
    places = coordinates.anchors.numpy() + [0.3, 0.5, 0.5] * coordinates.moves.detach().numpy()
    places, numbers = places[coordinates.ranks][x[:, 0].long()], x[:, 1:].numpy() / lengths[1:]
    apart = (places[:, None, 0] ** 2 + places[:, 0] ** 2) * (x[:, None, 0] != x[:, 0]).numpy()
    apart += np.square(places[:, None, 1:] - places[:, 1:]).sum(-1)
    squares = apart / lengths[0] ** 2 + np.square(numbers[:, None] - numbers).sum(-1)
    assert_close(kernel(x).to_dense(), torch.as_tensor(np.exp(-squares / 2)))


def waves(X, phases):
    return np.sin(5 * X[:, 0] + phases[X[:, 1].astype(int)])


def design(rng, size, count):
    return np.column_stack([rng.random(size), np.arange(size) % count])


def test_dozens_of_categories_borrow_from_their_like():
    ratios = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        phases, X, test = rng.choice([0, 1.0, 2.0], 30), design(rng, 120, 30), design(rng, 300, 30)
        y, errors = waves(X, phases) + rng.normal(0, 0.02, 120), []
        for learned in True, False:
            model = mf.Kriging(X, y, cat_dims=[1], average=False)
            coordinates = model.covar_module.base_kernel.coordinates
            if not learned:
                coordinates.requires_grad_(False).anchors[:, 1:] = 0
            errors.append(mf.metrics.rmse(model.fit().predict(test)[0], waves(test, phases)))
        ratios.append(errors[0] / errors[1])
    assert np.mean(ratios) < 0.8


def test_two_rows_per_category_do_not_make_it_overconfident():
    rng = np.random.default_rng(0)
    X, test, effects = design(rng, 240, 120), design(rng, 240, 120), rng.normal(size=120)
    y, truth = (np.sin(5 * x[:, 0]) + effects[x[:, 1].astype(int)] for x in (X, test))
    model = mf.Kriging(X, y + rng.normal(0, 0.1, 240), cat_dims=[1]).fit()
    assert mf.metrics.coverage(*model.predict(test), truth) > 0.85


@pytest.mark.statistical
def test_a_category_that_only_the_cheap_source_has_seen(tmp_path):
    rng, phases = np.random.default_rng(0), np.array([0, 2, 0, 2, 0.2, 4])
    low, high, test = design(rng, 60, 6), design(rng, 20, 5), design(rng, 120, 6)
    y = 0.8 * waves(low, phases) + 0.2 * low[:, 0] + 0.05 * low[:, 1], waves(high, phases)

    def fitted(labels):
        def frame(X):
            return pd.DataFrame({"x": X[:, 0], "alloy": np.array(labels)[X[:, 1].astype(int)]})

        levels = mf.stack_levels([(frame(low), y[0]), (frame(high), y[1])])
        return mf.CoKriging(*levels).fit(), frame(test)

    model, new = fitted(list("abcdef"))
    (mean, variance), unseen, truth = model.predict(new), test[:, 1] == 5, waves(test, phases)
    assert mf.metrics.rrms(mean[unseen], truth[unseen]) < 0.4
    assert mf.metrics.coverage(mean[unseen], variance[unseen], truth[unseen]) > 0.8
    assert variance[unseen].median() > 10 * variance[~unseen].median()
    other, renamed = fitted(list("ebfacd"))
    assert_close(other.predict(renamed), (mean, variance), atol=1e-4, rtol=0)
    mf.save(model, tmp_path / "model")
    assert_close(mf.load(tmp_path / "model").predict(new), (mean, variance))
    assert_close(model.fit().predict(new), (mean, variance), atol=1e-4, rtol=0)

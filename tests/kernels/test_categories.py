"""The positions of categories."""

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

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

import unittest
from fractions import Fraction

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from linear_operator import settings
from linear_operator.test.linear_operator_test_case import LinearOperatorTestCase

from mfgp_torch import InputError
from mfgp_torch.operators import NystromLinearOperator


def dense(features, diagonal):
    return features @ features.mT + torch.diag_embed(diagonal)


def random_parts(n, m, seed=0):
    generator = torch.Generator().manual_seed(seed)
    features = torch.randn(n, m, generator=generator, dtype=torch.float64)
    return features, 0.5 + torch.rand(n, generator=generator, dtype=torch.float64)


class TestUnbatched(LinearOperatorTestCase, unittest.TestCase):
    seed = 0
    batch_shape = ()
    should_test_sample = True
    should_call_cg = False
    should_call_lanczos = False

    def setUp(self):
        # The shared tests assume the library's own settings, which importing BoTorch changes.
        self.enterContext(settings.fast_computations(True, True, True))
        self.enterContext(torch.random.fork_rng())
        super().setUp()

    def create_linear_op(self):
        features = torch.randn(*self.batch_shape, 5, 2)
        diagonal = 1 + torch.rand(*self.batch_shape, 5)
        return NystromLinearOperator(features.requires_grad_(), diagonal.requires_grad_())

    def evaluate_linear_op(self, linear_op):
        return dense(linear_op.features, linear_op.added_diagonal)


class TestBatched(TestUnbatched):
    batch_shape = (3, 2)


@given(st.integers(1, 12), st.integers(1, 12), st.integers(0, 99))
def test_matches_dense_algebra_for_any_shape(n, m, seed):
    features, diagonal = random_parts(n, m, seed)
    operator, matrix = NystromLinearOperator(features, diagonal), dense(features, diagonal)
    root = operator.root_decomposition().root.to_dense()
    inverse_root = operator.root_inv_decomposition().root.to_dense()
    torch.testing.assert_close(operator.solve(diagonal), torch.linalg.solve(matrix, diagonal))
    torch.testing.assert_close(operator.logdet(), matrix.logdet())
    torch.testing.assert_close(root @ root.T, matrix)
    torch.testing.assert_close(inverse_root.T, root.inverse())


def rational_solve(features, diagonal, rhs):
    """Gauss-Jordan elimination without rounding: the solution and the determinant."""
    F = [[Fraction(value) for value in row] for row in features.tolist()]
    rows = [[sum(a * b for a, b in zip(u, v, strict=True)) for v in F] for u in F]
    for i, row in enumerate(rows):
        row[i] += Fraction(diagonal[i].item())
        row.append(Fraction(rhs[i].item()))
    determinant = Fraction(1)
    for i in range(len(rows)):
        determinant *= rows[i][i]
        pivot = [value / rows[i][i] for value in rows[i]]
        rows = [[a - row[i] * b for a, b in zip(row, pivot, strict=True)] for row in rows]
        rows[i] = pivot
    return [row[-1] for row in rows], determinant


@pytest.mark.parametrize(("n", "m"), [(6, 10), (12, 4)])
def test_stays_accurate_at_tiny_uneven_noise(n, m):
    features, diagonal = random_parts(n, m)
    diagonal = 1e-13 * diagonal
    diagonal[::3] = 1e-9
    rhs = features.sum(-1)
    solution, determinant = rational_solve(features, diagonal, rhs)
    weights = [
        float(sum(Fraction(f) * s for f, s in zip(column, solution, strict=True)))
        for column in features.T.tolist()
    ]
    operator = NystromLinearOperator(features, diagonal)
    assert (features.T @ operator.solve(rhs)).tolist() == pytest.approx(weights, rel=1e-9)
    assert operator.weight_posterior(rhs[:, None])[0][:, 0].tolist() == pytest.approx(weights)
    assert operator.logdet().exp().item() == pytest.approx(float(determinant), rel=1e-7, abs=0)


def test_nothing_is_square_under_botorch_settings():
    import botorch  # noqa: F401

    # The dense matrix would take 720 GB.
    features, diagonal = random_parts(300_000, 3)
    operator = (2.0 * NystromLinearOperator(features, diagonal)).add_jitter(0.1)
    rhs = diagonal[:, None]
    solution = torch.linalg.solve(operator, rhs)
    torch.testing.assert_close(operator @ solution, rhs)
    torch.testing.assert_close(operator.inv_quad(rhs), (rhs * solution).sum())
    torch.testing.assert_close(operator.root_decomposition() @ solution, rhs)
    torch.testing.assert_close(operator.root_inv_decomposition() @ rhs, solution)
    assert torch.logdet(operator) > operator.added_diagonal.log().sum()
    with torch.random.fork_rng():
        assert operator.zero_mean_mvn_samples(2).shape == (2, 300_000)


def test_gradients_with_dependent_features():
    features, diagonal = random_parts(5, 2)

    def terms(features, diagonal):
        operator = NystromLinearOperator(features, diagonal)
        return operator.solve(diagonal), operator.logdet()

    inputs = features.repeat(1, 2).requires_grad_(), diagonal.requires_grad_()
    assert torch.autograd.gradcheck(terms, inputs)


def test_zero_diagonal_of_a_full_rank_matrix():
    features, rhs = random_parts(4, 7)
    expected = torch.linalg.solve(features @ features.T, rhs)
    torch.testing.assert_close(NystromLinearOperator(features).solve(rhs), expected)


def test_bad_input():
    features, diagonal = random_parts(5, 2)
    with pytest.raises(InputError, match=r"diagonal \(4,\)"):
        NystromLinearOperator(features, diagonal[:4])
    diagonal[3] = -1
    with pytest.raises(InputError, match="negative in row 3"):
        NystromLinearOperator(features, diagonal).logdet()

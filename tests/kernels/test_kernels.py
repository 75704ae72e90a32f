"""Each speed trick against its plain definition."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, sparse, stats

from sklearn_eiv._kernels import algebra, draws
from sklearn_eiv._kernels.algebra import Projection
from sklearn_eiv._kernels.ordering import quantiles
from sklearn_eiv._kernels.waves import (
    bin_rows,
    multiply_packed,
    pack,
    transform_bins,
    unpack,
    waves,
)


def complex_values(rng, *shape):
    """The value at frequency zero is real."""
    values = rng.normal(size=shape) + 1j * rng.normal(size=shape)
    values[0] = values[0].real
    return values


def test_packed_layout():
    values = np.array([1, 2 + 3j, 4 - 5j])
    assert_array_equal(pack(values), [1, 2, 3, 4, -5])
    assert_array_equal(unpack(pack(values)), values)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-11), (np.float32, 1e-3)])
@pytest.mark.parametrize("multiples", [(0, 1), range(40), (0, 1, 2, 3, 6, 9, 12)])
def test_waves(multiples, dtype, tolerance, rng):
    w = rng.normal(0, 3, (2, 50))
    w[0, :3] = 0, np.pi / 0.7, -np.pi / 0.7  # The half angle's tangent has its poles here.
    expected = np.exp(0.7j * np.multiply.outer(multiples, w))
    assert_allclose(unpack(waves(w, 0.7, multiples, dtype)), expected, atol=tolerance)


@pytest.mark.parametrize("count", [1, 3, 5])
def test_packed_product(count, rng):
    a, w = complex_values(rng, count, 2, 9), rng.normal(size=(2, 9))
    b = np.exp(1j * np.multiply.outer(range(5), w))
    assert_allclose(unpack(multiply_packed(pack(a), pack(b))), a * b[:count])


def test_binning_shares_each_row_between_its_neighbours():
    bins = np.zeros((1, 2, 8))
    w = np.array([[2.25, -0.5], [17.0, 7.75]])  # The grid has step 1, and wraps round at 8.
    bin_rows(w, np.array([[[4.0, 2], [1, 8]]]), 2 * np.pi / 8, bins)
    assert_allclose(bins[0], [[1, 0, 3, 1, 0, 0, 0, 1], [6, 1, 0, 0, 0, 0, 0, 2]], atol=1e-12)


def test_binned_transform_is_right_on_average_over_a_cell(rng):
    """Sliding the rows across one cell averages the aliases away, and leaves the damping."""
    w, values, step, n_bins = rng.normal(0, 4, 20), rng.normal(size=(2, 1, 20)), 0.5, 32
    t, slides = step * np.arange(9), (np.arange(200) + 0.5) / 200 * 2 * np.pi / (step * n_bins)
    bins = np.zeros((2, len(slides), n_bins))
    bin_rows(w + slides[:, None], np.repeat(values, len(slides), 1), step, bins)
    mean = np.mean(transform_bins(bins, len(t)) * np.exp(-1j * np.outer(slides, t)), axis=1)
    assert_allclose(mean, values[:, 0] @ np.exp(1j * np.outer(w, t)), atol=2e-4)


@pytest.mark.parametrize("has_weights", [False, True])
@pytest.mark.parametrize("kind", ["dense", "dummies", "sparse", "redundant"])
def test_projection(kind, has_weights, rng):
    z = rng.normal(5, 1, (6, 90))
    if kind != "dense":
        z = (np.arange(90) % 15 == np.arange(14 + (kind == "redundant"))[:, None]).astype(float)
    weights = rng.uniform(0.2, 3, 90) if has_weights else np.ones(90)
    centre = z.mean(axis=1) if kind == "dense" else np.average(z, axis=1, weights=weights)
    centred = z - centre[:, None]
    hat = centred.T @ np.linalg.pinv(centred * weights @ centred.T, 1e-10) @ centred * weights
    given = sparse.csc_array(z) if kind == "sparse" else z
    projection = Projection(given, centre, weights if has_weights else None)
    values = rng.normal(size=(2, 3, 90))
    assert_allclose(projection.fitted(values), values @ hat.T, atol=1e-12)
    assert_allclose(projection.leverage * weights, hat.diagonal(), atol=1e-12)


@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize(("width", "n"), [(4, 30), (4, 600), (12, 600)])
def test_sums_of_products(width, n, batch, rng):
    a, b = rng.normal(size=(width, *batch, n)), rng.normal(size=(width - 1, *batch, n))
    weights, rule = rng.random(n), "a...i,b...i->...ab"
    assert_allclose(algebra.products(a, b), np.einsum(rule, a, b), atol=1e-11)
    assert_allclose(algebra.squares(a), np.einsum(rule, a, a), atol=1e-11)
    assert_allclose(algebra.squares(a, weights), np.einsum(rule, a * weights, a), atol=1e-11)
    assert_allclose(algebra.total(a, weights), (a * weights).sum(axis=-1), atol=1e-11)


def test_small_linear_algebra(rng):
    a, b = (factor @ factor.T for factor in rng.normal(size=(2, 4, 9)))
    assert_allclose(algebra.covariance_root(a), linalg.sqrtm(a))
    assert algebra.smallest_eigenvalue(a, b) == pytest.approx(linalg.eigvalsh(a, b)[0])
    assert_allclose(algebra.residual_direction(a), [*-linalg.solve(a[:3, :3], a[:3, 3]), 1])
    assert_allclose(algebra.inverse_within(a - b, algebra.whitening(a)[0]), linalg.inv(a - b))
    q, r = np.linalg.qr(a.T)
    assert_allclose(algebra.orthonormalise(a.copy()), (q * np.sign(r.diagonal())).T)
    singular = a[:, :2] @ a[:2]
    frame, _ = algebra.whitening(singular)
    assert_allclose(frame.T @ singular @ frame, np.eye(2), atol=1e-10)


@pytest.mark.parametrize("size", [1, 2, 7, 100])
def test_alias_table_holds_the_probabilities_exactly(size, rng):
    probabilities = rng.dirichlet(np.full(size, 0.5))
    threshold, alias = draws.alias_table(probabilities)
    kept = np.clip(threshold - np.arange(size), 0, 1)
    assert_allclose((kept + np.bincount(alias, 1 - kept, size)) / size, probabilities, atol=1e-13)


def test_alias_draws_and_signs(rng):
    probabilities = np.array([0.5, 0.02, 0.3, 0.18])
    drawn = draws.draw_by_alias(draws.alias_table(probabilities), rng, (10, 5000))
    assert stats.chisquare(np.bincount(drawn.ravel()), probabilities * drawn.size).pvalue > 1e-4
    signs = draws.random_signs(rng, (20_001, 3))
    assert set(signs.ravel()) == {-1, 1}
    patterns = np.bincount((signs > 0) @ [1, 2, 4])
    assert stats.chisquare(patterns).pvalue > 1e-4


@pytest.mark.parametrize("n_rows", [400, 70])
def test_wide_matrices_are_whitened_and_inverted(n_rows, rng):
    root = rng.normal(size=(80, n_rows))
    gram = root @ root.T
    assert (algebra.triangular_whitening(gram) is None) == (n_rows < 80)
    whitener, condition = algebra.whitening(gram)
    assert_allclose(whitener.T @ gram @ whitener, np.eye(min(n_rows, 80)), atol=1e-9)
    assert n_rows < 80 or 0.5 < condition / np.linalg.cond(np.corrcoef(root), 1) < 1.5
    other = root * rng.uniform(0.5, 1, n_rows) @ root.T
    assert_allclose(other @ algebra.inverse_within(other, whitener) @ other, other, atol=1e-8)


@pytest.mark.parametrize("width", [5, 80])
def test_largest_eigenvalue(width, rng):
    matrix, basis = np.zeros((width, width)), rng.normal(size=(width, width - 1))
    matrix[1:4, 1:4] = [[1, 2, 0], [2, -3, 1], [0, 1, 0]]
    expected = np.linalg.eigvalsh(basis.T @ matrix @ basis)[-1]
    assert algebra.largest_eigenvalue(matrix, basis) == pytest.approx(expected)


def test_squares_of_powers(rng):
    w, y, weights = rng.random((3, 600))
    stack = np.vstack([np.vander(w, 5, increasing=True).T, y])
    assert_allclose(algebra.squares(stack, weights, n_powers=5), stack * weights @ stack.T)


@pytest.mark.parametrize("rank", [4, 3])
def test_smallest_eigenvalues_of_a_stack(rank, rng):
    a, b = rng.normal(size=(5, 4, 9)), rng.normal(size=(5, 4, rank)) @ rng.normal(size=(rank, 9))
    expected = [1 / linalg.eigvalsh(*pair)[-1] for pair in zip(b @ b.mT, a @ a.mT, strict=True)]
    assert_allclose(algebra.smallest_eigenvalue(a @ a.mT, b @ b.mT), expected, rtol=1e-2)


def test_weighted_quantiles_repeat_the_rows_and_never_jump(rng):
    values, counts, levels = rng.normal(size=12), rng.integers(1, 4, 12), np.linspace(0, 1, 97)
    expected = np.quantile(values.repeat(counts), levels)
    assert_allclose(quantiles(values.repeat(counts), levels, None), expected, atol=1e-12)
    for noise in (0, 1e-15):
        weights = counts * (1 + noise * rng.normal(size=12))
        assert_allclose(quantiles(values, levels, weights), expected, atol=1e-12)

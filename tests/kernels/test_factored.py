"""A factored stack against the array that it stands for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from sklearn_eiv._kernels.algebra import Factored, squared_norms, squares, stacked, total

N_ROWS = 200


@pytest.fixture(params=["sparse", "in runs"])
def pair(request, rng):
    if request.param == "in runs":
        runs, places = np.r_[150, 1, 49], np.array([[0, 1, 3], [1, 2, 1]])
        mixing, (dense, *values) = rng.normal(size=(6, 5)), rng.normal(size=(3, N_ROWS))
        features = np.einsum("kij,ki->ji", np.eye(4)[places.repeat(runs, axis=1)], values)
        stack = Factored(mixing, dense[None], places, np.array(values), runs)
        return stack, mixing @ np.vstack([dense, features])
    z = rng.normal(size=(30, N_ROWS)) * (rng.random((30, N_ROWS)) < 0.05)
    z[7] = 1e9 + rng.integers(10, size=N_ROWS)  # Its squares would lose every digit.
    matrix, centre = rng.normal(size=(6, 30)), z.mean(axis=1)
    return Factored.of_sparse(matrix, sparse.csc_array(z), centre), matrix @ (z - centre[:, None])


@pytest.mark.parametrize(
    "operation",
    [
        lambda stack, w: stack,
        lambda stack, w: stack[1:3],
        lambda stack, w: stack[:, np.array([5, 2, 5])],
        lambda stack, w: stack * w,
        lambda stack, w: w[:6] @ stack,
        lambda stack, w: w[:12].reshape(2, 6) @ stack,
        lambda stack, w: total(stack, w),
        lambda stack, w: total(stack, None),
        lambda stack, w: squares(stack, w),
        lambda stack, w: squares(stack),
        lambda stack, w: squared_norms(stack),
        lambda stack, w: stacked([np.array([w, w**2]), stack, w**3]),
    ],
)
def test_operations(operation, pair, rng):
    weights = rng.uniform(0.5, 2, N_ROWS)
    ours, plain = (np.asarray(operation(stack, weights)) for stack in pair)
    assert_allclose(ours, plain, atol=1e-9)


def test_assignment_leaves_the_original(pair, rng):
    changed, new = [stack * np.ones(N_ROWS) for stack in pair], rng.normal(size=(2, N_ROWS))
    for stack in changed:
        stack[2:4] -= new
    assert_allclose(*changed, atol=1e-9)
    assert_allclose(*pair, atol=1e-9)


def test_sums_by_group(pair, rng):
    groups = rng.integers(8, size=N_ROWS)
    assert_allclose(pair[0].sums_by_group(groups, 9), pair[1] @ np.eye(9)[groups], atol=1e-9)

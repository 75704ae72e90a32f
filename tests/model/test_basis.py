"""The curve's basis, against NumPy's polynomials."""

import numpy as np
import pytest
from numpy.polynomial.polynomial import polyder, polyfromroots, polyval
from numpy.testing import assert_allclose

from sklearn_eiv._model.basis import Powers


@pytest.mark.parametrize("order", [0, 1, 2, 6])
@pytest.mark.parametrize("by_row", [(), (7,)])
@pytest.mark.parametrize("degree", [0, 1, 2, 5])
def test_values_and_derivatives(degree, by_row, order, rng):
    x, coef, basis = rng.normal(size=(3, 7)), rng.normal(size=(degree + 1, *by_row)), Powers(degree)
    expected = polyval(x, polyder(coef, order), tensor=False)
    assert_allclose(basis.curve(coef).derivative(order)(x), expected, atol=1e-12)
    by_term = basis.values(x, order) * coef.reshape(len(coef), 1, -1)
    assert_allclose(by_term.sum(axis=0), expected, atol=1e-12)


def test_a_curve_is_solved_for_every_real_root():
    coef = np.convolve(polyfromroots([2, -1, 0.5]), [1, 0, 1])
    coef[0] += 3
    assert_allclose(Powers(5).curve(coef).solve(np.array([3]))[:, 0], [-1, 0.5, 2, np.nan, np.nan])

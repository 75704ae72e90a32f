"""Roots found many at once, against NumPy's and SciPy's for each."""

import numpy as np
import pytest
from numpy.polynomial import polynomial
from numpy.testing import assert_allclose
from scipy import optimize

from sklearn_eiv._kernels.solvers import bracketed_roots, nearest_roots, real_roots


def plain_roots(coef):
    roots = polynomial.polyroots(coef)
    return np.sort(roots[roots.imag == 0].real)


@pytest.mark.parametrize("degree", [0, 1, 2, 3, 6])
def test_real_roots(degree, rng):
    coef = rng.normal(size=(degree + 1, 60))
    coef[-1, :20], coef[1:, 0] = 0, 0
    for ours, own in zip(real_roots(coef).T, coef.T, strict=True):
        expected = plain_roots(own)
        assert_allclose(ours, np.r_[expected, np.full(degree - len(expected), np.nan)])


def test_a_tiny_curvature_costs_no_digits():
    assert real_roots(np.c_[[-1, 1, 1e-12]])[1, 0] == pytest.approx(1 - 1e-12, rel=1e-15)


@pytest.mark.parametrize("degree", [2, 4, 6])
def test_nearest_roots(degree, rng):
    coef = rng.normal(size=(degree + 1, 400))
    coef[0], coef[2] = -(10 ** rng.uniform(-4, 1, 400)), coef[2] + 1
    for ours, own in zip(nearest_roots(coef).T, coef.T, strict=True):
        roots = np.r_[-np.inf, plain_roots(own), np.inf]
        assert_allclose(ours, [roots[roots < 0].max(), roots[roots > 0].min()], rtol=1e-7)


def test_bracketed_roots(rng):
    levels = np.r_[rng.uniform(1.1, 20, 30), 1, np.exp(3), 50]
    inner, outer = np.zeros(33), np.full(33, 3.0)
    ours = bracketed_roots(lambda x, k: np.exp(x) - levels[k], inner, outer)
    plain = [optimize.brentq(lambda x, y: np.exp(x) - y, 0, 3, (y,)) for y in levels[:-1]]
    assert_allclose(ours, [*plain, 0], atol=1e-11)

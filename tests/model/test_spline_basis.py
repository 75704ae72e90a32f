"""The natural splines, against SciPy's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate
from scipy.interpolate import CubicSpline

from sklearn_eiv._model.basis import NaturalSpline

KNOTS = np.array([-2.0, -1.7, -0.4, 0.0, 0.3, 1.5, 4.0])
BASIS, COEF = NaturalSpline(KNOTS), np.random.default_rng(0).normal(size=len(KNOTS))
CURVE = BASIS.curve(COEF)


@pytest.mark.parametrize("order", range(4))
def test_a_curve_is_the_natural_spline_through_its_knots(order):
    x, expected = np.linspace(-1.99, 3.99, 50), CubicSpline(KNOTS, CURVE(KNOTS), bc_type="natural")
    assert_allclose(CURVE.derivative(order)(x), expected(x, order), atol=1e-12)
    assert_allclose(COEF @ BASIS.values(x, order), expected(x, order), atol=1e-12)


@pytest.mark.parametrize(("end", "steps"), [(-2, [-0.5, -3, -1e3]), (4, [0.5, 3, 1e3])])
def test_it_goes_straight_on_beyond_the_knots(end, steps):
    steps = np.array(steps)
    assert_allclose(CURVE(end + steps), CURVE(end) + steps * CURVE.derivative()(end), rtol=1e-9)


def test_the_roughness_is_the_sum_of_the_squared_coefficients_past_the_line():
    roughness, _ = integrate.quad(lambda x: CURVE.derivative(2)(x) ** 2, -2, 4, points=KNOTS)
    assert roughness == pytest.approx(COEF[2:] @ COEF[2:])


def test_sums_over_nodes_are_the_plain_ones():
    x, masses = np.random.default_rng(1).normal(0, 3, (2, 20, 9))
    assert_allclose(BASIS.located(x).heights(COEF), CURVE(x))
    assert_allclose(
        BASIS.located(x).sums(masses), np.sum(BASIS.values(x) * masses, axis=1), atol=1e-10
    )


def test_a_root_at_a_knot_is_found_once_and_a_level_curve_has_none():
    levels = np.r_[KNOTS, -50, 50]
    roots = BASIS.curve(np.eye(7)[1]).solve(levels).T
    assert_allclose(roots[~np.isnan(roots)], levels)
    assert np.isnan(BASIS.curve(np.eye(7)[0]).solve(np.ones(1))).all()

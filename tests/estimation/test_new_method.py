"""The smallest method that the recipe in contributing.md allows, and what every method owes."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from sklearn_eiv import EIVPolynomialRegressor, NormalError, make_eiv_regression
from sklearn_eiv._estimation.corrected_score import LeastSquares
from sklearn_eiv._estimation.fit import METHODS
from sklearn_eiv._estimation.solution import Method, Solution
from sklearn_eiv._inference.intervals import Scatter
from sklearn_eiv._inference.linearisation import Linearisation, Scores, ScoreSums
from sklearn_eiv._kernels.algebra import total, weighted
from sklearn_eiv._model.support import ONLY_ABSOLUTE_BARS, Support


def least_squares(sample, options):
    """Solve the normal equations. A row's score is its terms times its residual."""
    plain, raw = LeastSquares.of(sample), sample.raw

    def scores():
        for rows in sample.blocks():
            terms = sample.design.row(rows)
            residual, instruments = rows.y - plain.coef @ terms, weighted(terms, rows.weights)
            yield Scores(rows, instruments * residual, instruments, residual)

    bread = sample.size * plain.hat.whitener @ plain.hat.whitener.T
    changes = np.zeros((len(sample.variations), len(sample.design)))  # It ignores the error.
    sums = ScoreSums.of(sample, plain.hat, scores())

    square = variance = plain.mean_square
    if raw.y_sd is not None:
        variance -= total((raw.y_sd / sample.units.y_scale) ** 2, raw.mass) / sample.size
    estimated = Scatter(variance, square * (2 / sample.size) ** 0.5, square)
    return Solution(
        linearisation=Linearisation(sample, plain.coef, bread, changes, scores, sample.take, sums),
        scatter=estimated if sample.scatter is None else Scatter(sample.scatter),
        least_squares=plain.coef,
        is_singular=plain.is_singular,
    )


NAIVE = Method("naive", least_squares, Support("method='naive'", ONLY_ABSOLUTE_BARS))
X, Y = make_eiv_regression(400, coef=(1, 2), x_sd=0.1, noise_sd=0.5, random_state=0)


@pytest.fixture(autouse=True)
def _with_the_new_method(monkeypatch):
    monkeypatch.setitem(METHODS, NAIVE.name, NAIVE)


def test_a_new_method_gets_its_inference_for_nothing():
    model = EIVPolynomialRegressor(1, NormalError(sd=0.1), method="naive", cov_type="sandwich")
    summary = model.fit(X, Y, y_sd=0.2).summary()
    expected = sm.OLS(Y, sm.add_constant(X)).fit(cov_type="HC0")
    assert_allclose([summary.estimate, summary.std_error], [expected.params, expected.bse])
    assert_allclose(summary.residual_variance, expected.ssr / len(Y) - 0.2**2)


@pytest.mark.parametrize("method", [*METHODS, NAIVE.name])
def test_every_method_takes_a_stated_scatter_as_known(method):
    model = EIVPolynomialRegressor(1, NormalError(sd=0.1), method=method, scatter=0.5)
    assert_allclose(model.fit(X, Y).summary().scatter_interval, 0.5)

"""Ways to read what the estimators answer, shared by the tests."""

import tracemalloc
import warnings

import numpy as np
from numpy.testing import assert_allclose

from sklearn_eiv import DeconvolutionDensity, EIVPolynomialRegressor, EIVWarning, PolynomialFitTest


def coefficients(model):
    return np.r_[model.intercept_, model.coef_]


def fit(degree, error, X, y, rows=None, **options):
    model = EIVPolynomialRegressor(degree, error, **options)
    return model.fit(np.reshape(X, (len(y), -1)), y, **rows or {})


def covers(model, value, term=-1):
    summary = model.summary()
    return summary.lower[term] <= value <= summary.upper[term]


def degrees_of(model, contrasts, added=0.0):
    """The degrees of freedom of each row of weights on `coefficients`, plus a known variance."""
    matrix, scales = model._curve.coefficient_map
    standard = (scales[:, None] * matrix[:, :-1])[model._schema.layout.term_order(model.degree)]
    return model._curve.estimate.degrees((np.atleast_2d(contrasts) @ standard).T, added)


def peak_memory(call, *arguments):
    tracemalloc.start()
    try:
        call(*arguments)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def all_answers(X, y, error=None, x_map=(0, 1), y_map=(0, 1), **bars):
    """Return what every estimator says, with `x_map` and `y_map` (shift, scale) undone."""
    answers, grid = {}, x_map[0] + x_map[1] * np.linspace(-2, 3, 6)
    for method in ("moments", "fourier"):
        model = EIVPolynomialRegressor(2, error, method=method).fit(X, y, **bars)
        answers[f"{method} curve"] = (model.polynomial_(grid) - y_map[0]) / y_map[1]
        answers[f"{method} band"] = (
            model.predict_interval(X, kind="simultaneous") - y_map[0]
        ) / y_map[1]
        answers[f"{method} score"] = model.score(X, y, **bars)
        answers[f"{method} t"] = abs(model.coef_[1] / model.summary().std_error[2])
    uneven = any(np.ptp(np.asarray(values, float)) for values in bars.values())
    for method in ("adaptive", "multiplier", *(() if uneven else ("hall-ma",))):
        result = PolynomialFitTest(2, error, method=method, n_resamples=39, random_state=0).test(
            X, y, **bars
        )
        answers[f"{method} statistic"] = result.statistic / y_map[1] ** (2 * (method == "hall-ma"))
        answers[f"{method} pvalue"] = result.pvalue
    answers["density"] = DeconvolutionDensity(error).fit(X, x_sd=bars.get("x_sd")).pdf(grid) * abs(
        x_map[1]
    )
    return answers


def assert_same(answers, expected, tolerance=1e-9, skip=()):
    for name, value in answers.items():
        if not name.endswith(skip):
            assert_allclose(value, expected[name], rtol=tolerance, atol=tolerance, err_msg=name)


def advice(estimator, X, y, **rows):
    """Return the text of each warning that a fit raises; or of its refusal, marked as one."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            estimator.fit(np.asarray(X)[:, None] if np.ndim(X) == 1 else X, y, **rows)
        except ValueError as error:
            return [f"Refused: {error}"]
    assert all(warning.category is EIVWarning for warning in caught)
    return [str(warning.message) for warning in caught]


def assert_only(messages, *words):
    assert len(messages) == 1, messages
    assert all(word in messages[0] for word in words), messages

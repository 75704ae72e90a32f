"""A message gives the true cause, and advice that works when it is followed."""

import inspect
import re
import warnings

import numpy as np
import pytest
from answers import advice
from chance import two_samples

from sklearn_eiv import (
    EIVPolynomialRegressor,
    EIVSplineRegressor,
    LaplaceError,
    NormalError,
    PolynomialFitTest,
    RegressionCalibration,
)

ERROR = NormalError(sd=0.3)
ARGUMENTS = {
    *inspect.signature(EIVPolynomialRegressor).parameters,
    *inspect.signature(EIVPolynomialRegressor.fit).parameters,
}
MISTAKES = {
    "a power": lambda w, y, z: (np.c_[w, w**2], y, {}),
    "a product": lambda w, y, z: (np.c_[w, z, w * z], y, {}),
    "an outlier": lambda w, y, z: (np.c_[w], np.r_[1e3, y[1:]], {}),
    "shared readings": lambda w, y, z: (np.c_[np.repeat(w[:20], 10)], y, {}),
    "fractional counts": lambda w, y, z: (np.c_[w], y, {"sample_weight": np.exp(z)}),
    "bars from y": lambda w, y, z: (np.c_[w], y, {"y_sd": 0.15 * (y + 8)}),
    "wide bars": lambda w, y, z: (np.c_[w], y, {"y_sd": 20}),
    "two rows": lambda w, y, z: (np.c_[w[:2]], y[:2], {"y_sd": 1}),
}


def line(rng, n=200):
    x = rng.normal(size=n)
    return rng.normal(x, 0.3), rng.normal(x)


@pytest.mark.parametrize("kind", [EIVSplineRegressor, RegressionCalibration])
def test_advice_names_only_arguments_that_the_estimator_has(kind, rng):
    own = {*inspect.signature(kind).parameters, *inspect.signature(kind.fit).parameters}
    messages = []
    for mistake in MISTAKES.values():
        X, y, rows = mistake(*line(rng), rng.normal(size=200))
        if own.issuperset(rows):
            messages += advice(kind(ERROR), X, y, **rows)
    assert messages
    assert not [m for m in messages if set(re.findall(r"(\w+)=", m)) & ARGUMENTS - own]


@pytest.mark.parametrize(
    ("options", "is_taken"),
    [
        ({"error": ERROR}, True),
        ({"error": LaplaceError(sd=0.3)}, False),
        ({"error": ERROR, "method": "odr", "absolute_bars": False}, False),
    ],
)
def test_an_outlier_is_sent_to_the_robust_fit_only_if_that_takes_the_data(options, is_taken, rng):
    w, y = line(rng)
    messages = advice(EIVPolynomialRegressor(**options), w, np.r_[1e3, y[1:]], y_sd=1)
    (message,) = (m for m in messages if "outlying value" in m)
    assert ("robust" in message) == is_taken


@pytest.mark.parametrize(("error", "is_taken"), [(ERROR, True), (LaplaceError(sd=0.3), False)])
def test_a_factor_of_the_bars_is_advised_only_if_a_fit_takes_it(error, is_taken, rng):
    (message, *_) = advice(EIVPolynomialRegressor(error=error, scatter=0), *line(rng), y_sd=20)
    assert ("absolute_bars=False" in message) == is_taken


def test_limits_are_not_sent_to_a_method_that_refuses_them(rng):
    w, y = line(rng)
    model = EIVPolynomialRegressor(error=LaplaceError(sd=0.3), method="likelihood")
    with pytest.raises(ValueError, match="No other method takes limits"):
        model.fit(w[:, None], y, upper_limit=y < -1)


def test_an_outlier_that_is_discounted_decides_nothing(rng):
    w, y = line(rng)
    robust = EIVPolynomialRegressor(error=ERROR, method="robust")
    assert not any("decide" in m for m in advice(robust, np.r_[60, w[1:]], y))
    assert robust.coef_[0] > 0.5
    weights = np.r_[1e-9, np.ones(199)]
    plain = EIVPolynomialRegressor(error=ERROR)
    assert not any(
        "decide" in m for m in advice(plain, w, np.r_[1e3, y[1:]], survey_weight=weights)
    )


def test_limits_on_both_sides_are_refused_for_their_true_reason(rng):
    (w, y), limit = line(rng), rng.normal(size=200)
    model = EIVPolynomialRegressor(error=ERROR, method="likelihood")
    with pytest.raises(ValueError, match=r"search starts from the measured rows.*probit"):
        model.fit(w[:, None], limit, upper_limit=y < limit, lower_limit=y >= limit)
    with pytest.raises(ValueError, match="limits on one side cannot place a curve"):
        model.fit(w[:, None], limit, upper_limit=True)


@two_samples
@pytest.mark.parametrize("placeholder", [0, 1.5])
def test_the_bar_of_a_limit_does_not_follow_x(placeholder, rng):
    w, y = line(rng, 400)
    rows = {"upper_limit": y < -0.5, "y_sd": np.where(y < -0.5, placeholder, 0.3)}
    model = EIVPolynomialRegressor(error=ERROR, method="likelihood")
    messages = advice(model, w, np.maximum(y, -0.5), **rows)
    assert not [m for m in messages if "bars follow x" in m or "function of its own" in m]


@pytest.mark.parametrize("kind", [EIVPolynomialRegressor, EIVSplineRegressor])
@pytest.mark.parametrize("far", [[1e300, 0], [0, -1e300]])
def test_a_point_that_overflows_is_refused_as_that(kind, far, rng):
    w, y = line(rng)
    model = kind(error=ERROR).fit(np.c_[w, rng.normal(size=200)], y)
    for question in (model.predict_interval, model.evaluate, lambda X: model.score(X, [0, 1])):
        with pytest.raises(ValueError, match="Row 1 of X, counting from 0, lies so far"):
            question([[0, 0], far])


def test_every_report_says_that_y_is_a_mean(rng):
    w, y = line(rng, 12)
    Y = np.c_[y, rng.normal(y)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        reports = [
            EIVPolynomialRegressor(error=ERROR).fit(w[:, None], Y).summary(),
            EIVSplineRegressor(ERROR).fit(w[:, None], Y).summary(),
            PolynomialFitTest(error=ERROR, n_resamples=9).test(w, Y),
        ]
        plain = EIVPolynomialRegressor(error=ERROR).fit(w[:, None], y).summary()
    assert all("the mean of its columns, taken as replicates" in str(one) for one in reports)
    assert "replicates" not in str(plain)

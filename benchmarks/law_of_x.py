"""Laws of X that are hard to fit: narrow, bounded, on a few levels, or tied to the bars."""

from functools import partial

import numpy as np
from harness import Study, inside, percent

from sklearn_eiv import (
    EIVPolynomialRegressor,
    EIVSplineRegressor,
    NormalError,
    RegressionCalibration,
)

ERROR, GRID = NormalError(sd=0.5), np.linspace(-1.5, 1.5, 7)


def narrow_given_a_covariate(rng, n):
    z = rng.normal(size=n)
    return rng.normal(20 * z), z, ERROR, {}


def far_groups(rng, n):
    z = 1.0 * (rng.random(n) < 0.4)
    return rng.normal(30 * z), z, ERROR, {}


def bounded_beside_a_covariate(rng, n):
    x = rng.uniform(-3, 3, n)
    return x, rng.normal(0.4 * x / 3**0.5, 0.84**0.5), NormalError(sd=1), {}


def skewed_about_a_covariate(rng, n):
    z = rng.normal(size=n)
    return 0.7 * z + rng.exponential(size=n) - 1, z, ERROR, {}


def wide_at_both_ends(rng, n):
    x = rng.normal(size=n)
    return x, None, None, {"x_sd": (0.2 + 0.3 * np.abs(x)) * rng.lognormal(0, 0.1, n)}


def wide_at_one_end(rng, n):
    x = rng.normal(size=n)
    return x, None, None, {"x_sd": 0.4 * np.exp(-x / 2)}


def y_bars_that_follow_x(rng, n):
    x = rng.normal(size=n)
    return x, None, ERROR, {"y_sd": 0.5 * np.exp(x / 2)}


def y_bars_at_both_ends(rng, n):
    x = rng.normal(size=n)
    return x, None, ERROR, {"y_sd": (0.1 + 0.3 * np.abs(x)) * rng.lognormal(0, 0.2, n)}


def unrelated_bars(rng, n):
    x_sd, y_sd = rng.uniform(0.2, 0.8, (2, n))
    return rng.normal(size=n), None, None, {"x_sd": x_sd, "y_sd": y_sd}


def rounded(rng, n):
    return rng.normal(size=n), None, NormalError(var=0.3**2 + 1 / 12), {}


DESIGNS = {
    "x = 20z + noise": narrow_given_a_covariate,
    "Two groups, 30 sds apart": far_groups,
    "Uniform x, and z = x + noise": bounded_beside_a_covariate,
    "x = 0.7z + exponential noise": skewed_about_a_covariate,
    "`x_sd` about 0.2 + 0.3 abs(x)": wide_at_both_ends,
    "`x_sd` = 0.4 exp(−x / 2)": wide_at_one_end,
    "`y_sd` = 0.5 exp(x / 2)": y_bars_that_follow_x,
    "`y_sd` about 0.1 + 0.3 abs(x)": y_bars_at_both_ends,
    "Unrelated bars in both": unrelated_bars,
    "Readings in whole numbers": rounded,
}


def simulate(rng, n, design, curve):
    """Return X, y, the true x, the error and the bars. The scatter is 0.3, beside any `y_sd`."""
    x, z, error, bars = design(rng, n)
    w = (
        np.rint(rng.normal(x, 0.3))
        if design is rounded
        else rng.normal(x, bars.get("x_sd", getattr(error, "sd", 0)))
    )
    y = rng.normal(curve(x) + (0 if z is None else z), np.hypot(bars.get("y_sd", 0), 0.3))
    return np.c_[w] if z is None else np.c_[w, z], y, x, error, bars


def calibration_trial(rng, n, design):
    X, _, x, error, bars = simulate(rng, n, design, np.positive)
    x_sd = bars.get("x_sd")
    found = (
        RegressionCalibration(error)
        .fit(X, x_sd=x_sd)
        .true_values(X[:2000], x_sd=x_sd if x_sd is None else x_sd[:2000])
    )
    terms = np.c_[found.estimate, X[:2000, 1:], np.ones(len(found.estimate))]
    return np.linalg.lstsq(terms, x[:2000])[0][0], inside(x[:2000], found.lower, found.upper).mean()


def spline_trial(rng, n, design):
    def curve(x):
        return (
            x if design in (narrow_given_a_covariate, far_groups) else x + 0.25 * x**2 - 0.07 * x**3
        )

    X, y, _, error, bars = simulate(rng, n, design, curve)
    points = np.c_[GRID, np.zeros((len(GRID), X.shape[1] - 1))]
    found = EIVSplineRegressor(error).fit(X, y, **bars).evaluate(points)
    return np.mean((found.estimate - curve(GRID)) ** 2), inside(
        curve(GRID), found.lower, found.upper
    ).mean()


def likelihood_trial(rng, n, design):
    X, y, _, error, bars = simulate(rng, n, design, np.positive)
    table = EIVPolynomialRegressor(1, error, method="likelihood").fit(X, y, **bars).summary()
    return table.estimate[1], *inside(np.r_[0, 1], table.lower[:2], table.upper[:2])


def table(trial, measure, shown, study):
    rows = []
    for name, design in DESIGNS.items():
        rows.append([name])
        for n, sets in ((300, None), (5000, 50)):
            first, *covered = study.repeat(
                (trial.__name__, design.__name__, n), trial, n, design, sets=sets
            ).mean(axis=0)
            rows[-1] += [f"{shown(first):.3f}", percent(min(covered))]
    return ["Design", f"{measure}, n = 300", "Coverage", f"{measure}, n = 5,000", "Coverage"], rows


if __name__ == "__main__":
    Study(__doc__, sets=150).run(
        hard_calibrations=partial(table, calibration_trial, "Slope", float),
        hard_splines=partial(table, spline_trial, "Error", np.sqrt),
        hard_likelihoods=partial(table, likelihood_trial, "Slope", float),
    )

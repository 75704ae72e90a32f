"""The default call on data whose errors are not of one size: replicates, bars and predictions."""

from functools import partial

import numpy as np
import pandas as pd
from harness import Study, inside, percent, rejections, span
from numpy.polynomial import Polynomial
from sklearn.model_selection import GridSearchCV, GroupKFold, LeaveOneOut

from sklearn_eiv import (
    EIVPolynomialRegressor,
    EIVSplineRegressor,
    LaplaceError,
    NormalError,
    PolynomialFitTest,
    RegressionCalibration,
    ReplicateError,
    SampledError,
)

CURVES = {1: Polynomial([1, 1]), 2: Polynomial([1, 1, 0.5])}
SIZES = (300, 2000)

# The sd of one reading, for X uniform on (1, 8).
SPREADS = {
    "a CV of 20%": lambda x: 0.2 * x,
    "an sd of 0.5 plus a CV of 12%": lambda x: np.hypot(0.5, 0.12 * x),
    "widest at both ends": lambda x: 0.3 + 0.08 * (x - 4.5) ** 2,
    "a faint trend, 0.8 + 0.04 X": lambda x: 0.8 + 0.04 * x,
    "a CV of 20%, one to three readings": lambda x: 0.2 * x,
    "one size": lambda x: np.ones(len(x)),
}


def replicated(rng, name, n, degree):
    x, has_gaps = rng.uniform(1, 8, n), "readings" in name
    W = x[:, None] + SPREADS[name](x)[:, None] * rng.standard_normal((n, 2 + has_gaps))
    W[:, 1:][has_gaps & (rng.random((n, 1 + has_gaps)) < 0.5)] = np.nan
    return x, W, CURVES[degree](x) + rng.standard_normal(n)


def against_the_truth(model, curve):
    table = model.summary()
    return table.estimate - curve.coef, inside(curve.coef, table.lower, table.upper)


def replicates_trial(rng, name, n, degree):
    _, W, y = replicated(rng, name, n, degree)
    fit = EIVPolynomialRegressor(degree, ReplicateError()).fit(W, y)
    errors, covered = against_the_truth(fit, CURVES[degree])
    test = PolynomialFitTest(degree, ReplicateError(), n_resamples=99, random_state=rng)
    return [errors[-1], test.test(W, y).pvalue, *covered]


def replicates(study):
    rows = []
    for name in SPREADS:
        for n in SIZES:
            row = [name, f"{n:,}"]
            for degree in CURVES:
                found = study.repeat(
                    ("replicates", name, n, degree), replicates_trial, name, n, degree
                )
                error = np.sqrt(np.mean(found[:, 0] ** 2))
                row += [
                    f"{error:.4f}",
                    span(found[:, 2:].mean(axis=0)),
                    percent(rejections(found[:, 1])),
                ]
            rows.append(row)
    measures = ["error", "coverage", "level"]
    return ["Error", "n", *(f"{c}: {m}" for c in ("Line", "Quadratic") for m in measures)], rows


def latent_trial(rng, name, n):
    x, W, y = replicated(rng, name, n, 2)
    points = np.array([2, 4.5, 7])
    band = (
        EIVSplineRegressor(ReplicateError())
        .fit(W, y)
        .predict_interval(np.outer(points, np.ones(W.shape[1])))
    )
    true = RegressionCalibration(ReplicateError()).fit(W).true_values(W)
    holds, level = inside(x, true.lower, true.upper), np.nanmean(W, axis=1)
    by_third = [part.mean() for part in np.array_split(holds[np.argsort(level)], 3)]
    return [*inside(CURVES[2](points), *band.T), *by_third]


def replicates_latent(study):
    rows = []
    for name in SPREADS:
        for n in SIZES:
            found = study.repeat(("latent", name, n), latent_trial, name, n, sets=200).mean(axis=0)
            rows.append([name, f"{n:,}", span(found[:3]), span(found[3:])])
    return ["Error", "n", "The spline's band", "Each row's true x"], rows


# Each design takes X and the curve at X, and returns W, Y and the bars.


def lognormal(rng, n, median):
    return median * np.exp(0.8 * rng.standard_normal(n))


def honest_x(rng, x, mean, size=np.ones_like):
    x_sd = lognormal(rng, len(x), 0.5) * size(x)
    return rng.normal(x, x_sd), rng.normal(mean), {"x_sd": x_sd}


def honest_y(rng, x, mean, size=np.ones_like):
    y_sd = lognormal(rng, len(x), 2) * size(mean)
    return rng.normal(x, 0.05), rng.normal(mean, np.hypot(0.3, y_sd)), {"x_sd": 0.05, "y_sd": y_sd}


def x_from_reading(rng, x, mean, factor=np.ones_like):
    cv = 0.15 * factor(x)
    w = rng.normal(x, cv * x)
    return w, rng.normal(mean), {"x_sd": cv * np.abs(w)}


def x_from_a_profile(rng, x, mean, spread):
    """Return bars that are least in the middle of the range, times a lognormal factor."""
    profile, factors = SPREADS["widest at both ends"], rng.lognormal(0, spread, len(x))
    w = rng.normal(x, factors * profile(x))
    return w, rng.normal(mean), {"x_sd": factors * profile(w)}


def y_from_reading(rng, x, mean, x_sd):
    y = rng.normal(mean, 0.15 * mean)
    return rng.normal(x, x_sd), y, {"x_sd": x_sd, "y_sd": 0.15 * np.abs(y)}


def both_from_readings(rng, x, mean):
    w, y = rng.normal(x, 0.1 * x), rng.normal(mean, 0.15 * mean)
    return w, y, {"x_sd": 0.1 * np.abs(w), "y_sd": 0.15 * np.abs(y)}


def rates(rng, true, exposure):
    exposure = lognormal(rng, len(true), exposure)
    counts = rng.poisson(true * exposure)
    return counts / exposure, np.sqrt(counts) / exposure


def x_rates(rng, x, mean, exposure):
    w, x_sd = rates(rng, x, exposure)
    return w, rng.normal(mean), {"x_sd": x_sd}


def x_less_a_background(rng, x, mean):
    exposure = lognormal(rng, len(x), 8)
    on, off = rng.poisson([(x + 1) * exposure, exposure])
    return (on - off) / exposure, rng.normal(mean), {"x_sd": np.sqrt(on + off) / exposure}


def x_rates_as_printed(rng, x, mean):
    w, x_sd = rates(rng, x, 10)
    return w.round(1), rng.normal(mean), {"x_sd": x_sd.round(1)}


def y_rates(rng, x, mean, exposure):
    y, y_sd = rates(rng, mean, exposure)
    return rng.normal(x, 0.05), y, {"x_sd": 0.05, "y_sd": y_sd}


BARS = {
    "Honest lognormal bars in x": honest_x,
    "The same, growing with X": lambda *a: honest_x(*a, lambda x: x / 4.5),
    "Honest lognormal bars in y": honest_y,
    "The same, growing with the curve": lambda *a: honest_y(*a, lambda y: y / 20),
    "`x_sd` is 15% of its reading": x_from_reading,
    "`y_sd` is 15% of its reading": lambda *a: y_from_reading(*a, 0.0),
    "The same, with an sd of 0.7 in x": lambda *a: y_from_reading(*a, 0.7),
    "Both are percentages of their readings": both_from_readings,
    "`x_sd` is 7.5% or 15%, by instrument": lambda rng, *a: x_from_reading(
        rng, *a, lambda x: rng.choice([0.5, 1], len(x))
    ),
    "`x_sd` is 5% to 25%, by row": lambda rng, *a: x_from_reading(
        rng, *a, lambda x: rng.uniform(1 / 3, 5 / 3, len(x))
    ),
    "`x_sd` is a lognormal percentage, near 10%": lambda rng, *a: x_from_reading(
        rng, *a, lambda x: lognormal(rng, len(x), 2 / 3)
    ),
    "`x_sd` is widest at both ends of its readings, times 0.8 to 1.2": lambda *a: x_from_a_profile(
        *a, 0.1
    ),
    "The same, times 0.5 to 2": lambda *a: x_from_a_profile(*a, 0.35),
    "x is a count less a background's": x_less_a_background,
    "x is a count over an exposure near 10, to one decimal": x_rates_as_printed,
    "x is a count over an exposure near 10": lambda *a: x_rates(*a, 10),
    "x is a count over an exposure near 100": lambda *a: x_rates(*a, 100),
    "y is a count over an exposure near 0.5": lambda *a: y_rates(*a, 0.5),
    "y is a count over an exposure near 5": lambda *a: y_rates(*a, 5),
    "y is a count over an exposure near 50": lambda *a: y_rates(*a, 50),
}
WEIGHTINGS = ("auto", "uniform", "inverse-variance")


def bars_trial(rng, name, n):
    x = rng.uniform(1, 8, n)
    w, y, bars = BARS[name](rng, x, CURVES[2](x))
    found = []
    for weighting in WEIGHTINGS:
        fit = EIVPolynomialRegressor(2, weighting=weighting).fit(w[:, None], y, **bars)
        error = np.mean((fit.predict(x[:, None]) - CURVES[2](x)) ** 2)
        table = fit.summary()
        found.append(
            [error, (table.upper - table.lower)[-1], *against_the_truth(fit, CURVES[2])[1]]
        )
    return found


def bars(study):
    rows = []
    for name in BARS:
        for n in SIZES:
            found = study.repeat(("bars", name, n), bars_trial, name, n)
            widths, means = np.median(found[..., 1], axis=0), found.mean(axis=0)
            cells = (
                f"{one[0] ** 0.5:.3f}; {width:.2f}; {percent(one[2:].min())}"
                for one, width in zip(means, widths, strict=True)
            )
            rows.append([name, f"{n:,}", *cells])
    return ["Bars", "n", *(f'`"{weighting}"`' for weighting in WEIGHTINGS)], rows


def fan(x):
    return 0.2 + 0.3 * x**2


# The ends of a uniform X, or None for a normal one; the error in x; the degree; the sd of a new y;
# and where to ask.
NOISES = {
    "One size": (None, NormalError(sd=0.5), 1, np.ones_like, (-2, 0, 2)),
    "One size, a quadratic": ((-3, 4), NormalError(sd=0.5), 2, np.ones_like, (-2.5, 0, 3.5)),
    "The same, Laplace error": ((-3, 4), LaplaceError(sd=0.5), 2, np.ones_like, (-2.5, 0, 3.5)),
    "`y_sd=1` and a scatter of 0.3": (None, NormalError(sd=0.5), 1, lambda x: 1.044, (-2, 0, 2)),
    "0.2 + 0.3 X²": ((-3, 4), NormalError(sd=0.5), 1, fan, (-2.5, 0, 3.5)),
    "The same, X normal": (None, NormalError(sd=0.5), 1, fan, (-2, 0, 2)),
    "The same, X on (0, 4), sd U 0.1": ((0, 4), NormalError(sd=0.1), 1, fan, (0.2, 2, 3.8)),
    "0.3 + 0.5 X": ((0, 4), NormalError(sd=0.3), 1, lambda x: 0.3 + 0.5 * x, (0.2, 2, 3.8)),
}


def prediction_trial(rng, name, n, spline):
    ends, error, degree, sd, points = NOISES[name]
    x, points = rng.uniform(*ends, n) if ends else rng.normal(size=n), np.array(points, float)
    is_normal, curve = isinstance(error, NormalError), CURVES[degree]
    w = rng.normal(x, error.sd) if is_normal else rng.laplace(x, error.sd / 2**0.5)
    model = EIVSplineRegressor(error) if spline else EIVPolynomialRegressor(degree, error)
    model.fit(w[:, None], rng.normal(curve(x), sd(x)), y_sd=1 if "y_sd" in name else None)
    lower, upper = model.predict_interval(points[:, None], kind="prediction").T
    new = rng.normal(curve(points), sd(points), (1000, len(points)))
    return inside(new, lower, upper).mean(axis=0)


def predictions(study):
    rows = []
    for name, (*_, points) in NOISES.items():
        cells = (
            study.repeat(
                ("new y", name, n, spline),
                prediction_trial,
                name,
                n,
                spline,
                sets=100 if spline else None,
            )
            for spline in (False, True)
            for n in SIZES
        )
        shown = ["; ".join(map(percent, cell.mean(axis=0))) for cell in cells]
        rows.append([name, "; ".join(map(str, points)), *shown])
    return [
        "Noise",
        "At x",
        *(f"{m}, n = {n:,}" for m in ("Polynomial", "Spline") for n in SIZES),
    ], rows


def covers(model, truth=(0, 1)):
    return against_the_truth(model, Polynomial(truth))[1]


def shared_readings(rng):
    x = np.repeat(rng.standard_normal(40), 10)
    w, y = x + np.repeat(rng.normal(0, 0.5, 40), 10), rng.normal(x)
    return covers(EIVPolynomialRegressor(1, NormalError(sd=0.5)).fit(w[:, None], y))


def deming(rng):
    w, y = rng.normal(rng.standard_normal(60), (2 / 3) ** 0.5, (2, 60))
    model = EIVPolynomialRegressor(method="odr", absolute_bars=False)
    return covers(model.fit(w[:, None], y, x_sd=1, y_sd=1))


def few_samples(rng):
    x, error = rng.standard_normal(1000), SampledError(rng.normal(0.5, 0.5, 30))
    model = EIVPolynomialRegressor(1, error)
    return covers(model.fit(rng.normal(x + 0.5, 0.5)[:, None], rng.normal(x)))


def few_repeats(rng, n_repeated):
    x = rng.standard_normal(300)
    W = rng.normal(x[:, None], 0.5, (300, 2))
    W[n_repeated:, 1] = np.nan
    try:
        return covers(EIVPolynomialRegressor(1, ReplicateError()).fit(W, rng.normal(x, 0.5)))[1:]
    except ValueError:  # So few may give an error that is wider than the readings.
        return [False]


def stated_scatter(rng, design, scatter):
    x = rng.uniform(1, 8, 300)
    w, y, bars = design(rng, x, CURVES[2](x))
    test = PolynomialFitTest(2, scatter=scatter, n_resamples=99, random_state=rng)
    return [test.test(w, y, **bars).pvalue <= 0.05]


def shifted_replicates(rng):
    x = rng.standard_normal(300)
    W = rng.normal(x[:, None] + [-0.5, 0.5], 0.5)
    return covers(EIVPolynomialRegressor(1, ReplicateError()).fit(W, rng.normal(x)))


def weighted_cubic(rng):
    x = rng.uniform(-3, 4, 200)
    w, y = rng.laplace(x, 0.5), rng.normal(1 + x + 0.3 * x**2 + 0.1 * x**3)
    test = PolynomialFitTest(3, LaplaceError(sd=0.5**0.5), n_resamples=99, random_state=rng)
    return [test.test(w, y, survey_weight=rng.uniform(1, 3, 200)).pvalue <= 0.05]


def finds_the_degree(rng, n, cv=5, x_sd=lambda x: 0.3, n_groups=0):
    """Return whether a search over degrees 1 to 3 finds a line, and a quadratic."""
    found = []
    for degree, curve in CURVES.items():
        x, groups = rng.uniform(-3, 4, n), np.arange(n) % n_groups if n_groups else None
        X, y = pd.DataFrame({"w": rng.normal(x, x_sd(x))}), rng.normal(curve(x), 0.5)
        if n_groups:
            X["group"], y = pd.Categorical(groups), y + rng.normal(0, 3, n_groups)[groups]
        search = GridSearchCV(EIVPolynomialRegressor(), {"degree": [1, 2, 3]}, cv=cv)
        search.fit(X, y, groups=groups, x_sd=x_sd(x))
        found.append(search.best_params_["degree"] == degree)
    return found


OTHERS = {
    "40 readings, each shared by 10 rows: coverage": (shared_readings, None),
    "Deming's line, reliability 0.6, n = 60: coverage": (deming, None),
    "30 sampled errors with a bias, n = 1,000: coverage": (few_samples, None),
    "5 of 300 rows read twice: the slope's coverage": (partial(few_repeats, n_repeated=5), None),
    "25 of them": (partial(few_repeats, n_repeated=25), None),
    "A stated scatter, `x_sd` 15% of its reading, n = 300: level": (
        partial(stated_scatter, design=x_from_reading, scatter=1),
        None,
    ),
    "The same for `y_sd`, with an sd of 0.3 in x": (
        partial(stated_scatter, design=partial(y_from_reading, x_sd=0.3), scatter=0),
        None,
    ),
    "The same for both": (partial(stated_scatter, design=both_from_readings, scatter=0), None),
    "Duplicates that are two sds apart, n = 300: coverage": (shifted_replicates, None),
    "A cubic, Laplace error, survey weights, n = 200: level": (weighted_cubic, None),
    "A search by `LeaveOneOut`, n = 40: right degree": (
        partial(finds_the_degree, n=40, cv=LeaveOneOut()),
        100,
    ),
    "By `GroupKFold` over a category, n = 300": (
        partial(finds_the_degree, n=300, cv=GroupKFold(), n_groups=10),
        100,
    ),
    "With bars that follow x and no routing, n = 500": (
        partial(finds_the_degree, n=500, x_sd=lambda x: 0.1 + 0.15 * (x + 3)),
        100,
    ),
}


def others(study):
    rows = [
        [name, span(study.repeat((name,), trial, sets=sets).mean(axis=0))]
        for name, (trial, sets) in OTHERS.items()
    ]
    return ["Case", "Rate"], rows


if __name__ == "__main__":
    Study(__doc__, sets=500).run(
        replicates=replicates,
        replicates_latent=replicates_latent,
        bars=bars,
        predictions=predictions,
        others=others,
    )

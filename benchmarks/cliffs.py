"""The cost of ordinary variations on the plain case, as ratios. Run it on an idle machine."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from harness import Study
from rivals import orthogonal_fit
from scipy import sparse
from speed import (
    ERROR,
    HEADER,
    best_times,
    case,
    compare,
    fitting,
    floor,
    milliseconds,
    peak_megabytes,
    polyfit,
    testing,
)
from threadpoolctl import threadpool_limits

from sklearn_eiv import (
    DeconvolutionDensity,
    EIVPolynomialRegressor,
    EIVSplineRegressor,
    EIVWarning,
    NormalError,
    PolynomialFitTest,
    RegressionCalibration,
    ReplicateError,
    make_eiv_regression,
)
from sklearn_eiv._estimators.fit_test import multiplier_threshold


def levels(n, count):
    return np.random.default_rng(1).integers(count, size=n)


def with_dummies(n, count, dense=True):
    options, (X, y), _ = case(n)
    dummies = sparse.csr_array((np.ones(n), (np.arange(n), levels(n, count + 1))))[:, 1:]
    X = sparse.hstack([sparse.csr_array(X), dummies], format="csr")
    return options, (X.toarray() if dense else X, y), {}


def with_replicates(count, law):
    return (
        {"error": ReplicateError(law)},
        make_eiv_regression(4000, n_replicates=count, random_state=0),
        {},
    )


def slowest_tests():
    # The dearest sizes are the most rows that a resample has, and the last before the switch.
    for degree in (1, 2, 3, 4):
        sizes = sorted(
            {min(10_000, multiplier_threshold(degree) - 1), multiplier_threshold(degree) - 1, 10**6}
        )
        test = PolynomialFitTest(degree, ERROR, random_state=0).test
        *times, yardstick = best_times(
            *(partial(test, *case(n)[1]) for n in sizes), partial(floor, 10_000), rounds=3
        )
        label = f"Degree {degree} at its dearest n, {sizes[np.argmax(times)]:,}, over that floor"
        yield [label, f"{max(times) / yardstick:.2f}", milliseconds(max(times))]


def peak(call):
    return f"peak {peak_megabytes(call):.0f} MB"


def wide_rows():
    for count in (150, 500):
        yield compare(
            f"`test` with {count} dummies over none, n = 4,000",
            testing(*with_dummies(4000, count)),
            testing(*case(4000)),
            2,
        )
    plain, dummies = case(200_000), with_dummies(200_000, 799, dense=False)
    X, y = plain[1]
    frame = pd.DataFrame({"w": X[:, 0], "site": pd.Categorical(levels(len(y), 800))})
    for label, wide in (
        ("A category of 800 levels", fitting(plain[0], (frame, y), {})),
        ("Its sparse dummies", fitting(*dummies)),
    ):
        yield compare(
            f"{label} over none, `fit`, n = 200,000 ({peak(wide)})", wide, fitting(*plain)
        )
    options, (X, y), _ = plain = case(20_000)
    X = np.c_[X, np.random.default_rng(1).normal(size=(len(y), 60))]
    errors = dict.fromkeys(range(1, 61), NormalError(sd=0.3))
    noisy = fitting(options | {"noisy_covariates": errors}, (X, y), {})
    label = f"60 noisy covariates over none, `fit`, n = 20,000 ({peak(noisy)})"
    yield compare(label, noisy, fitting(*plain))
    for law in ("normal", "empirical"):
        many = fitting(*with_replicates(100, law))
        label = f"`fit` with 100 {law} replicates over 10, n = 4,000 ({peak(many)})"
        yield compare(label, many, fitting(*with_replicates(10, law)))


def stated_rows():
    for n in (10_000, 200_000):
        label = f"`test` with a stated scatter over none, n = {n:,}"
        yield compare(label, testing(*case(n), scatter=1.0), testing(*case(n)), 3)


def inverse_rows():
    rng, grid = np.random.default_rng(0), np.linspace(1, 9, 20_000)[:, None]
    x = rng.uniform(0, 10, 20_000)
    data = rng.normal(x, ERROR.sd)[:, None], rng.normal(1 + 2 * x + 0.1 * x**2)
    models = {f"degree {degree}": EIVPolynomialRegressor(degree, ERROR) for degree in (2, 3)}
    for name, model in (models | {"the spline": EIVSplineRegressor(ERROR)}).items():
        read_back = partial(model.fit(*data).inverse_predict, model.predict(grid))
        label = f"`inverse_predict` over `evaluate`, 20,000 values, {name}"
        yield compare(label, read_back, partial(model.evaluate, grid))


def posterior_rows():
    for n, kind in ((10**6, "plain"), (10**5, "two covariates")):
        data = case(n, kind)
        for name, call in (
            ("The spline", partial(EIVSplineRegressor(ERROR).fit, *data[1])),
            (
                "`RegressionCalibration`",
                partial(RegressionCalibration(ERROR).fit_transform, data[1][0]),
            ),
        ):
            label = f"{name} over `Polynomial.fit`, n = {n:,}, {kind} ({peak(call)})"
            yield compare(label, call, polyfit(*data), 3 if kind == "plain" else 1)


def odr_rows():
    for scatter in (1.0, None):
        odr = {"error": ERROR, "method": "odr", "scatter": scatter}
        data, million = case(10_000)[1], case(10**6)
        rival = partial(orthogonal_fit, *data, 2, ERROR.sd, 1.0)
        yield compare(
            f'`odrpack` over `"odr"`, `scatter={scatter}`, n = 10,000',
            rival,
            fitting(odr, data, {}),
            3,
        )
        label = f'`"odr"`, `scatter={scatter}`, over `Polynomial.fit`, n = 1,000,000'
        yield compare(label, fitting(odr, million[1], {}), polyfit(*million), 3)


def density_row():
    _, (X, _), bars = case(10_000, "per-row errors")
    fit = partial(DeconvolutionDensity().fit, **bars)
    return compare(
        "Density with per-row bars and a far outlier, over clean",
        partial(fit, np.r_[[[1e9]], X[1:]]),
        partial(fit, X),
    )


def cliffs(study):
    groups = (slowest_tests, stated_rows, wide_rows, inverse_rows, posterior_rows, odr_rows)
    return HEADER, [*(row for group in groups for row in group()), density_row()]


if __name__ == "__main__":
    warnings.simplefilter("ignore", EIVWarning)
    with threadpool_limits(1):
        Study(__doc__).run(cliffs=cliffs)

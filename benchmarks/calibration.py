"""A few points with known bars: the coverage of "odr", and the tests with a stated scatter."""

import numpy as np
from designs import GENTLE, calibration
from harness import Study, inside, percent, rejections, span, warnings_of

from sklearn_eiv import EIVPolynomialRegressor, PolynomialFitTest

DESIGNS = [(degree, bars) for degree in (1, 2) for bars in ("equal", "proportional")]
# The misfit's noncentrality: what it adds to χ² on average.
NONCENTRALITY = 16


def covered(table, curve):
    return inside(curve.coef, table.lower, table.upper)


def coverage_trial(rng, degree, bars, n):
    """Return coverage with no scatter, then with scatter that is estimated; and any warning."""
    curve, model = GENTLE[degree], EIVPolynomialRegressor(degree, method="odr", scatter=0)
    X, y, sds = calibration(rng, n, curve, bars)
    biased = any("biased" in text for text in warnings_of(model.fit, X, y, **sds))
    results = [covered(model.summary(), curve), np.full(degree + 1, biased)]
    for scatter in (0.05, 0.2):
        X, y, sds = calibration(rng, n, curve, bars, scatter)
        results.append(
            covered(model.set_params(scatter=None).fit(X, y, **sds).summary(), curve)
            if n >= 8
            else results[0]
        )
    return results


def odr_coverage(study):
    rows = []
    for degree, bars in DESIGNS:
        shares = np.array(
            [
                study.repeat(("odr", degree, bars, n), coverage_trial, degree, bars, n).mean(axis=0)
                for n in (4, 8, 15, 30)
            ]
        )
        rows.append(
            [
                degree,
                bars,
                span(shares[:, 0]),
                span(shares[1:, 2]),
                span(shares[1:, 3]),
                percent(shares[:, 1].max()),
            ]
        )
    return ["Degree", "Bars", "`scatter=0`", "Scatter 0.05", "Scatter 0.2", "Bias warning"], rows


def misfit(rng, kind, degree, sds):
    """Return a departure from the curve of the set noncentrality."""
    x = np.linspace(1, 10, len(sds["x_sd"]))
    sd = np.hypot(sds["y_sd"], GENTLE[degree].deriv()(x) * sds["x_sd"])
    shape = (
        x ** (degree + 1) if kind == "next power" else np.eye(len(x))[rng.integers(1, len(x) - 1)]
    )
    basis = np.linalg.qr(np.vander(x, degree + 1) / sd[:, None])[0]
    left = shape / sd - basis @ (basis.T @ (shape / sd))
    return sd * left * np.sqrt(NONCENTRALITY) / np.linalg.norm(left)


def test_trial(rng, degree, bars, n, kind):
    X, y, sds = calibration(rng, n, GENTLE[degree], bars)
    tests = [{"scatter": 0}]
    if kind != "none":
        y = y + misfit(rng, kind, degree, sds)
        tests += [{"scatter": 0, "method": "chi-square"}, {"scatter": 0, "method": "adaptive"}]
    return [
        PolynomialFitTest(degree, n_resamples=99, random_state=rng, **o).test(X, y, **sds).pvalue
        for o in tests
    ]


def rates(study, *cell, sets=None):
    return rejections(study.repeat(("known", *cell), test_trial, *cell, sets=sets))


def known_level(study):
    rows = [
        [d, bars, *(percent(rates(study, d, bars, n, "none")[0]) for n in (4, 8, 15, 30))]
        for d, bars in DESIGNS
    ]
    return ["Degree", "Bars", "n = 4", 8, 15, 30], rows


def known_power(study):
    sizes = (5, 12, 30)
    rows = [
        [
            kind,
            d,
            bars,
            *(
                " / ".join(f"{100 * r:.0f}" for r in rates(study, d, bars, n, kind, sets=300))
                for n in sizes
            ),
        ]
        for kind in ("next power", "one outlier")
        for d, bars in DESIGNS
    ]
    return ["Misfit", "Degree", "Bars", *(f"n = {n}" for n in sizes)], rows


if __name__ == "__main__":
    Study(__doc__, sets=1000).run(
        odr_coverage=odr_coverage,
        known_level=known_level,
        known_power=known_power,
    )

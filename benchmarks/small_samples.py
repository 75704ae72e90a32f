"""Coverage where few rows stand behind a coefficient, and the level on rounded readings."""

import numpy as np
from designs import GENTLE, NULLS, QUADRATIC, calibration
from harness import Study, inside, percent, rejections, span
from rivals import orthogonal_fit
from scipy import stats

from sklearn_eiv import EIVPolynomialRegressor, NormalError, PolynomialFitTest

METHODS = ("moments", "fourier")
GROWING = range(30, 161)
ERROR = NormalError(sd=0.5)
LAWS_OF_X = {
    "lognormal": lambda rng, n: rng.lognormal(size=n),
    "t, 3 degrees of freedom": lambda rng, n: rng.standard_t(3, n),
    "normal, one at 7.5 sd": lambda rng, n: np.r_[7.5, rng.standard_normal(n - 1)],
}


def covered(model, curve, grid):
    """Return whether each coefficient's interval holds the truth, and then each point's."""
    table, band = model.summary(), model.predict_interval(grid[:, None])
    return [*inside(curve.coef, table.lower, table.upper), *inside(curve(grid), *band.T)]


def few_rows_trial(rng, degree, n, bars, scatter):
    curve, grid = GENTLE[degree], np.linspace(1, 10, 7)
    X, y, sds = calibration(rng, n, curve, bars, scatter)
    models = [EIVPolynomialRegressor(degree, method=m) for m in METHODS]
    models.append(EIVPolynomialRegressor(degree, cov_type="sandwich"))
    return [covered(model.fit(X, y, **sds), curve, grid) for model in models]


def few_rows(study):
    rows = []
    for bars, scatter in (("equal", 0), ("proportional", 0), ("equal", 0.1)):
        for degree in GENTLE:
            sizes = (degree + 4, 12, 20, 50)
            shares = np.array(
                [
                    study.repeat(
                        ("few", degree, n, bars, scatter), few_rows_trial, degree, n, bars, scatter
                    ).mean(axis=0)
                    for n in sizes
                ]
            )
            label = bars + (", and scatter" if scatter else "")
            rows.append(
                [label, degree, *map(span, shares[:, 0]), span(shares[:, 1]), span(shares[:, 2])]
            )
    header = [
        "Bars",
        "Degree",
        "Fewest rows",
        "n = 12",
        "20",
        "50",
        '`"fourier"`, all',
        "Sandwich, all",
    ]
    return header, rows


def width_trial(rng, degree):
    X, y, sds = calibration(rng, 30, GENTLE[degree], "equal")
    _, errors = orthogonal_fit(X, y, degree, 0.05, 0.05)
    tables = (EIVPolynomialRegressor(degree, method=m).fit(X, y, **sds).summary() for m in METHODS)
    return [(t.upper - t.estimate) / (stats.t.isf(0.025, 29 - degree) * errors) for t in tables]


def width(study):
    ratios = [
        np.median(study.repeat(("width", d), width_trial, d, sets=500), axis=0) for d in GENTLE
    ]
    rows = [
        [d, *(f"{r:.2f}" for r in ratio.max(axis=1))]
        for d, ratio in zip(GENTLE, ratios, strict=True)
    ]
    return ["Degree", '`"moments"`', '`"fourier"`'], rows


def one_more_row_trial(rng, name):
    """Return the log of the top coefficient's width at each size, under each method."""
    design = NULLS[name]
    X, y = design.simulate(rng, GROWING[-1])
    models = [EIVPolynomialRegressor(design.degree, design.error, method=m) for m in METHODS]
    tables = [[model.fit(X[:n], y[:n]).summary() for n in GROWING] for model in models]
    return np.log([[table.upper[-1] - table.lower[-1] for table in row] for row in tables])


def one_more_row(study):
    rows = []
    for name in ("paper-normal", "quadratic", "cubic"):
        widths = study.repeat(("one more", name), one_more_row_trial, name, sets=100)
        changes = np.expm1(np.diff(widths))
        steps, sizes = np.abs(np.median(changes, axis=0)), np.median(np.abs(changes), axis=0)
        cells = (
            f"{percent(a.max())} ({percent(b.max())})" for a, b in zip(steps, sizes, strict=True)
        )
        rows.append([f"`{name}`", *cells])
    return ["Design", '`"moments"`', '`"fourier"`'], rows


def long_tails_trial(rng, law, degree, n):
    x, curve = (
        LAWS_OF_X[law](rng, n),
        QUADRATIC.cutdeg(degree) if degree < 3 else QUADRATIC + 0.05 * QUADRATIC.basis(3),
    )
    X, y = rng.normal(x, 0.5)[:, None], rng.normal(curve(x))
    grid = np.quantile(
        LAWS_OF_X[law](np.random.default_rng(0), 2000), [0.05, 0.25, 0.5, 0.75, 0.95]
    )
    options = [*({"method": m} for m in METHODS), {"cov_type": "sandwich"}]
    return [
        covered(EIVPolynomialRegressor(degree, ERROR, **o).fit(X, y), curve, grid) for o in options
    ]


def long_tails(study):
    cells = [(law, d, n) for law in list(LAWS_OF_X)[:2] for d in (1, 2, 3) for n in (500, 5000)]
    rows = [
        [
            law,
            degree,
            f"{n:,}",
            *map(
                span,
                study.repeat(("tails", law, degree, n), long_tails_trial, law, degree, n).mean(
                    axis=0
                ),
            ),
        ]
        for law, degree, n in [*cells, ("normal, one at 7.5 sd", 2, 100)]
    ]
    return ["X", "Degree", "n", '`"moments"`', '`"fourier"`', "Sandwich"], rows


def rare_dummy_trial(rng, count):
    x = rng.standard_normal(200)
    X, y = np.c_[rng.normal(x, 0.5), np.arange(200) < count], rng.normal(x)
    return [
        EIVPolynomialRegressor(1, ERROR, method=m).fit(X, y).summary().pvalue[2] for m in METHODS
    ]


def rare_dummy(study):
    counts = (1, 2, 3, 5, 10, 20)
    rates = np.array([rejections(study.repeat(("dummy", k), rare_dummy_trial, k)) for k in counts])
    return ["Rows marked", *counts], [
        [f'`"{m}"`', *map(percent, r)] for m, r in zip(METHODS, rates.T, strict=True)
    ]


def many_covariates_trial(rng, kind):
    if kind == "dummies":
        subject = np.arange(300).repeat(3)
        x, z = rng.standard_normal(900), np.eye(300)[subject, 1:]
        y = rng.normal(x + rng.standard_normal(300)[subject])
    else:
        x, z = rng.standard_normal(200), rng.standard_normal((200, 50))
        y = rng.normal(x)
    X = np.c_[rng.normal(x, 0.5), z]
    tables = [EIVPolynomialRegressor(1, ERROR, method=m).fit(X, y).summary() for m in METHODS]
    pvalue = PolynomialFitTest(1, ERROR, n_resamples=39, random_state=rng).test(X, y).pvalue
    return [
        pvalue,
        *(t.estimate[1] for t in tables),
        *(t.lower[1] < 1 < t.upper[1] for t in tables),
    ]


def many_covariates(study):
    rows = []
    for kind, label in (
        ("dummies", "300 subjects, 3 visits, a dummy each"),
        ("normal", "50 covariates, 200 rows"),
    ):
        results = study.repeat(("many", kind), many_covariates_trial, kind, sets=200)
        slopes = (f"{slope:.3f}" for slope in np.median(results[:, 1:3], axis=0))
        rows.append(
            [
                label,
                *slopes,
                *map(percent, results[:, 3:].mean(axis=0)),
                percent(rejections(results[:, 0])),
            ]
        )
    return ["Design", "Slope", '`"fourier"`', "Coverage", '`"fourier"`', "Level"], rows


def rounded_trial(rng, step, degree, n):
    x, sd = rng.standard_normal(n), max(0.4 * step, 0.3)
    w, y = (
        step * np.rint(rng.normal(x, sd) / step + 0.3) - 0.3 * step,
        rng.normal(QUADRATIC.cutdeg(degree)(x)),
    )
    error = NormalError(var=sd**2 + step**2 / 12)
    return PolynomialFitTest(degree, error, n_resamples=39, random_state=rng).test(w, y).pvalue


def rounded(study):
    steps = (0.3, 0.6, 1.0, 1.2)
    cells = [(1, 200), (1, 2000), (1, 20_000), (2, 200), (2, 2000), (2, 20_000)]
    rows = [
        [
            d,
            f"{n:,}",
            *(
                percent(
                    rejections(
                        study.repeat(
                            ("rounded", h, d, n),
                            rounded_trial,
                            h,
                            d,
                            n,
                            sets=500 if (d, n) != (2, 20_000) else 200,
                        )
                    )
                )
                for h in steps
            ),
        ]
        for d, n in cells
    ]
    return ["Degree", "n", *(f"Step {h}" for h in steps)], rows


if __name__ == "__main__":
    Study(__doc__, sets=1000).run(
        few_rows=few_rows,
        width=width,
        one_more_row=one_more_row,
        long_tails=long_tails,
        rare_dummy=rare_dummy,
        many_covariates=many_covariates,
        rounded=rounded,
    )

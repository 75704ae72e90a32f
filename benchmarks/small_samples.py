"""Coverage where few rows stand behind a coefficient."""

import numpy as np
from designs import GENTLE, QUADRATIC, calibration
from harness import Study, inside, span

from sklearn_eiv import EIVPolynomialRegressor, NormalError

METHODS = ("moments", "fourier")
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


if __name__ == "__main__":
    Study(__doc__, sets=1000).run(
        few_rows=few_rows,
        long_tails=long_tails,
    )

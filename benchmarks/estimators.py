"""Error and coverage of both estimators, beside least squares and orthogonal regression."""

import numpy as np
from designs import DESIGNS, NULLS
from harness import Study, percent, span
from rivals import least_squares, orthogonal_fit

from sklearn_eiv import EIVPolynomialRegressor

METHODS = ("moments", "fourier")
ESTIMATORS = ("least squares", "odrpack", "equation (4)", '`"moments"`', '`"fourier"`')
CELLS = [
    ("paper-normal", 200),
    *((name, n) for name in ("quadratic", "cubic") for n in (50, 200, 2000)),
    ("quadratic-reliability-0.5", 200),
    ("steep-cubic", 1000),
]


def accuracy_trial(rng, name, n):
    design = DESIGNS[name]
    X, y = design.simulate(rng, n)
    naive = least_squares(X, y, design.degree)
    fits = [(naive.params, naive.bse), orthogonal_fit(X, y, design.degree, design.error_sd, 1.0)]
    fits = [(estimate, 1.96 * error) for estimate, error in fits]
    for options in ({"stabilize": False}, *({"method": method} for method in METHODS)):
        table = EIVPolynomialRegressor(design.degree, design.error, **options).fit(X, y).summary()
        fits.append((table.estimate, table.upper - table.estimate))
    truth = design.curve.coef
    return [(estimate - truth, np.abs(estimate - truth) <= half) for estimate, half in fits]


def coverage_trial(rng, name, n):
    """Return what is covered: the whole curve, new Ys, each point and each coefficient."""
    design = NULLS[name]
    X, y = design.simulate(rng, n)
    grid = np.quantile(design.draw_x(np.random.default_rng(0), 2000), np.linspace(0.05, 0.95, 19))
    new_x = design.draw_x(rng, 50)
    new_y = design.curve(new_x) + design.draw_noise(rng, new_x)
    model = EIVPolynomialRegressor(design.degree, design.error).fit(X, y)
    table, truth = model.summary(), design.curve.coef
    return [
        covers(model, "simultaneous", grid, design.curve(grid)).all(),
        covers(model, "prediction", new_x, new_y).mean(),
        *covers(model, "pointwise", grid, design.curve(grid)),
        *((table.lower <= truth) & (truth <= table.upper)),
    ]


def covers(model, kind, x, values):
    lower, upper = model.predict_interval(x[:, None], kind=kind).T
    return (lower <= values) & (values <= upper)


def accuracy(study):
    rows = []
    for name, n in CELLS:
        results = study.repeat(
            ("accuracy", name, n), accuracy_trial, name, n, sets=200 if n > 1000 else 500
        )
        errors, covered = results[:, :, 0], results[:, :, 1]
        rms, worst = np.sqrt(np.mean(np.sum(errors**2, axis=2), axis=0)), covered.mean(0).min(1)
        cells = (f"{error:.3g} ({percent(share)})" for error, share in zip(rms, worst, strict=True))
        rows.append([f"`{name}`, {n:,}", *cells])
    return ["Design, n", *ESTIMATORS], rows


def coverage(study):
    rows = []
    for name in NULLS:
        cells = [study.repeat(("coverage", name, n), coverage_trial, name, n) for n in (200, 1000)]
        shares = np.mean(cells, axis=1)
        kinds = shares[:, 21:], shares[:, 2:21], shares[:, 0], shares[:, 1]
        rows.append([f"`{name}`", *map(span, kinds)])
    return ["Design", "Coefficients", "Pointwise", "Simultaneous", "Prediction"], rows


if __name__ == "__main__":
    Study(__doc__, sets=1000).run(accuracy=accuracy, coverage=coverage)

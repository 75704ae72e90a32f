"""Real curves with a known error added to x: correcting for it, against ignoring it."""

from functools import partial

import numpy as np
from harness import Study, inside, percent, span
from numpy.polynomial import Polynomial
from real_data import FURTHER_REAL, REAL, real_data

from sklearn_eiv import EIVPolynomialRegressor, NormalError

FITS = {
    '`"moments"`': {},
    '`"fourier"`': {"method": "fourier"},
    "Equation (4)": {"stabilize": False},
}
QUANTILES = np.linspace(0.05, 0.95, 19)


def trial(rng, x, y, grid, truth, degree, n, reliability):
    """Return the squared error and the coverage of least squares, and then of each fit."""
    sd, drawn = x.std() * np.sqrt(1 / reliability - 1), rng.integers(len(x), size=n)
    w, y = rng.normal(x[drawn], sd), y[drawn]
    found = [(np.mean((Polynomial.fit(w, y, degree)(grid) - truth) ** 2), np.nan)]
    for options in FITS.values():
        model = EIVPolynomialRegressor(degree, NormalError(sd=sd), **options).fit(w[:, None], y)
        covered = inside(truth, *model.predict_interval(grid[:, None]).T)
        found.append((np.mean((model.predict(grid[:, None]) - truth) ** 2), covered.mean()))
    return found


def measure(study, name, degree, n, reliability):
    """Return each fit's error over that of least squares, and its coverage."""
    x, y = real_data(name)
    grid, cell = np.quantile(x, QUANTILES), (degree, n, reliability)
    truth = Polynomial.fit(x, y, degree)(grid)
    means = study.repeat(("curves", name, *cell), trial, x, y, grid, truth, *cell).mean(axis=0)
    return means[1:, 0] / means[0, 0], means[1:, 1]


def table(names, cells, study):
    rows = []
    for cell in cells:
        errors, covered = np.swapaxes([measure(study, name, *cell) for name in names], 0, 1)
        means = [f"{value:,.2f}" for value in np.exp(np.log(errors).mean(axis=0))]
        degree, n, reliability = cell
        figures = [f"{errors[:, 0].max():.2f}", percent(covered[:, 0].mean()), span(covered[:, 0])]
        rows.append([degree, f"{n:,}", reliability, *means, *figures, span(covered[:, 1])])
    header = ["Worst set", "Coverage", "By set", 'By set, `"fourier"`']
    return ["Degree", "n", "Reliability", *FITS, *header], rows


if __name__ == "__main__":
    usual = [(degree, n, 0.8) for degree in (1, 2, 3) for n in (100, 300, 1000)]
    others = [
        (2, 30, 0.8),
        (3, 30, 0.8),
        (2, 300, 0.5),
        (3, 300, 0.5),
        (2, 100, 0.95),
        (3, 100, 0.95),
    ]
    Study(__doc__, sets=300).run(
        real_accuracy=partial(table, REAL, usual),
        further_accuracy=partial(table, FURTHER_REAL, [*usual[3:], *others]),
    )

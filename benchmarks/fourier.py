"""The intervals of method="fourier": at low reliability, and on real curves with known noise."""

import warnings
from itertools import product

import numpy as np
import statsmodels.api as sm
from harness import Study, percent, span
from numpy.polynomial import polynomial
from real_data import REAL, real_data

from sklearn_eiv import EIVPolynomialRegressor, NormalError

DEGREES, SIZES, RELIABILITIES = (2, 3), (200, 1000, 5000), (0.4, 0.5, 0.7, 0.9)
CURVE, NOISE_SD = (1, 1, 0.5, -0.2), 0.5
# Each has mean 0 and variance 1.
LAWS_OF_X = {
    "normal": lambda rng, n: rng.standard_normal(n),
    "uniform": lambda rng, n: rng.uniform(-(3**0.5), 3**0.5, n),
    "gamma": lambda rng, n: (rng.gamma(2, size=n) - 2) / 2**0.5,
}


def outcome(method, w, y, sd, truth):
    """Return whether the fit warned, its last interval's width, and whether each one covers."""
    model = EIVPolynomialRegressor(len(truth) - 1, NormalError(sd=sd), method=method)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = model.fit(w[:, None], y).summary()
    covered = (table.lower <= truth) & (truth <= table.upper)
    return [bool(caught), table.upper[-1] - table.lower[-1], *covered]


def worst(covered, excused=False):
    return np.logical_or(covered.T, excused).mean(axis=1).min()


def weak_trial(rng, law, degree, reliability, n):
    x, truth, sd = LAWS_OF_X[law](rng, n), CURVE[: degree + 1], np.sqrt(1 / reliability - 1)
    w, y = rng.normal(x, sd), rng.normal(polynomial.polyval(x, truth), NOISE_SD)
    return [outcome(method, w, y, sd, np.array(truth)) for method in ("fourier", "moments")]


def low_reliability(study):
    rows = []
    for degree, reliability in product(DEGREES, RELIABILITIES):
        cells = {
            (law, n): study.repeat(("weak", *cell), weak_trial, *cell)
            for law, n in product(LAWS_OF_X, SIZES)
            for cell in [(law, degree, reliability, n)]
        }
        by_size = [span([worst(cells[law, n][:, 0, 2:]) for law in LAWS_OF_X]) for n in SIZES]
        widths = [np.median(cell[:, 0, 1] / cell[:, 1, 1]) for cell in cells.values()]
        rows.append(
            [
                degree,
                reliability,
                *by_size,
                percent(np.mean([cell[:, 0, 0] for cell in cells.values()])),
                f"{min(widths):.1f} to {max(widths):.1f}",
                span([worst(cell[:, 1, 2:]) for cell in cells.values()]),
            ]
        )
    sizes = [f"{'n = ' * (n == SIZES[0])}{n:,}" for n in SIZES]
    return ["Degree", "Reliability", *sizes, "Warns", "Width", '`"moments"`, all'], rows


def real_trial(rng, x, y, truth, n):
    degree = len(truth) - 1
    sd, drawn = x.std() / 2, rng.integers(len(x), size=n)
    x, y = x[drawn], y[drawn]
    w = rng.normal(x, sd)
    lower, upper = sm.OLS(y, polynomial.polyvander(x, degree)).fit(cov_type="HC3").conf_int().T
    exact = [False, upper[-1] - lower[-1], *((lower <= truth) & (truth <= upper))]
    return [*(outcome(method, w, y, sd, truth) for method in ("fourier", "moments")), exact]


def real_curves(study):
    rows = []
    for name, degree, n in product(REAL, DEGREES, SIZES[-1:]):
        x, y = real_data(name)
        truth = polynomial.polyfit(x, y, degree)
        cell = study.repeat(("real", name, degree, n), real_trial, x, y, truth, n)
        warned, covered = cell[:, 0, 0], cell[:, :, 2:].swapaxes(0, 1)
        figures = (
            worst(covered[0]),
            warned.mean(),
            worst(covered[0], warned),
            *map(worst, covered[1:]),
        )
        rows.append([f"`{name}`, {degree}", *map(percent, figures)])
    header = ["Covers", "Warns", "Either", '`"moments"` covers', "With the true x"]
    return ["Data, degree", *header], rows


if __name__ == "__main__":
    Study(__doc__, sets=500).run(low_reliability=low_reliability, real_curves=real_curves)

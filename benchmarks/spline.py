"""EIVSplineRegressor: its error beside a spline that ignores the error in x, and its bands."""

from typing import NamedTuple

import numpy as np
from harness import Study, inside, percent
from real_data import FURTHER_REAL, REAL, real_data
from scipy.interpolate import make_smoothing_spline

from sklearn_eiv import EIVPolynomialRegressor, EIVSplineRegressor, NormalError

QUANTILES, EXACT = np.linspace(0.05, 0.95, 19), NormalError(sd=0)
LAWS = {
    "normal": lambda rng, n: rng.standard_normal(n),
    "uniform": lambda rng, n: rng.uniform(-3, 3, n),
    "gamma": lambda rng, n: (rng.gamma(2, size=n) - 2) / 2**0.5,
}
CURVES = {
    "sin x": np.sin,
    "tanh 2x": lambda x: np.tanh(2 * x),
    "kink": lambda x: np.maximum(x, 0),
    "line": lambda x: 1 + x,
    "cubic": lambda x: x + 0.25 * x**2 - 0.07 * x**3,
    "spike": lambda x: x / 2 + np.exp(-0.5 * (x / 0.2) ** 2),
}


class Design(NamedTuple):
    curve: str
    law: str = "normal"
    n: int = 500
    sd: float = 0.7
    noise: str = "normal"
    covariate: bool = False


def compare(X, y, sd, grid, truth, degree):
    """Return the squared errors of the spline and of its two rivals, and the bands' coverage."""
    error = NormalError(sd=sd)
    models = (
        EIVSplineRegressor(error),
        EIVSplineRegressor(EXACT),
        EIVPolynomialRegressor(degree, error),
    )
    errors = [np.mean((model.fit(X, y).predict(grid) - truth) ** 2) for model in models]
    each, every = (
        inside(truth, *models[0].predict_interval(grid, kind=kind).T)
        for kind in ("pointwise", "simultaneous")
    )
    return [*errors, each.mean(), every.all()]


def figures(results):
    own, ignoring, polynomial, each, every = results.mean(axis=0)
    return np.array([own / ignoring, own / polynomial, each, every])


def shown(*cells):
    """Return the geometric means of the cells' errors, and the means of their coverages."""
    ratios, coverages = np.split(np.array(cells), 2, axis=1)
    return [
        *(f"{r:.2f}" for r in np.exp(np.log(ratios).mean(axis=0))),
        *map(percent, coverages.mean(axis=0)),
    ]


HEADER = ["Over ignoring", "Over a polynomial", "Pointwise", "Simultaneous"]


def real_trial(rng, x, y, grid, truth, n):
    sd, drawn = x.std() / 2, rng.integers(len(x), size=n)
    return compare(rng.normal(x[drawn], sd)[:, None], y[drawn], sd, grid, truth, 3)


def real_cell(study, name, n):
    x, y = real_data(name)
    grid = np.quantile(x, QUANTILES)[:, None]
    truth = EIVSplineRegressor(EXACT).fit(x[:, None], y).predict(grid)
    return figures(study.repeat(("spline", name, n), real_trial, x, y, grid, truth, n))


def spline_real(study):
    rows = []
    for n in (300, 2000):
        cells = {name: real_cell(study, name, n) for name in REAL | FURTHER_REAL}
        worst = min(FURTHER_REAL, key=lambda name: cells[name][2])
        rows += [[name, f"{n:,}", *shown(cells[name])] for name in REAL]
        rows += [
            ["**Those four**", f"{n:,}", *shown(*map(cells.get, REAL))],
            ["**The six further sets**", f"{n:,}", *shown(*map(cells.get, FURTHER_REAL))],
            [f"{worst}, the least covered of them", f"{n:,}", *shown(cells[worst])],
        ]
    return ["Set", "n", *HEADER], rows


def simulated_trial(rng, design):
    curve, x = CURVES[design.curve], LAWS[design.law](rng, design.n)
    grid = np.quantile(LAWS[design.law](np.random.default_rng(0), 100_000), QUANTILES)[:, None]
    noise = rng.standard_normal(design.n)
    if design.noise != "normal":
        noise = (rng.exponential(size=design.n) - 1) * np.exp(x / 2 - 0.25)
    X, y, truth = rng.normal(x, design.sd)[:, None], curve(x) + 0.3 * noise, curve(grid[:, 0])
    if design.covariate:
        z = 0.4 * x / x.std() + 0.84**0.5 * rng.standard_normal(design.n)
        X, y, grid = np.c_[X, z], y - 0.7 * z, np.c_[grid, 0 * grid]
    return compare(X, y, design.sd, grid, truth, 1 if design.curve == "line" else 3)


def simulated_cell(study, design):
    sets = 40 if design.n > 2000 else None
    return figures(study.repeat(("spline", *design), simulated_trial, design, sets=sets))


def spline_simulated(study):
    rows, three = [], ("sin x", "tanh 2x", "kink")
    for law in ("normal", "uniform"):
        cells = [simulated_cell(study, Design(curve, law)) for curve in three]
        rows += [
            [f"{curve}, {law} X", *shown(cell)] for curve, cell in zip(three, cells, strict=True)
        ]
        rows.append(["**Those three**", *shown(*cells)])
    others = {
        **{f"A line, {law} X": Design("line", law) for law in LAWS},
        "A cubic": Design("cubic"),
        "sin x, skewed noise that grows with x": Design("sin x", noise="skewed"),
        "sin x, n = 50": Design("sin x", n=50),
        "sin x, sd U 1.5": Design("sin x", sd=1.5),
        "A spike with an sd of 0.2": Design("spike"),
        "A cubic, uniform X, n = 10,000": Design("cubic", "uniform", 10_000, 1.0),
        "The same with a covariate": Design("cubic", "uniform", 10_000, 1.0, covariate=True),
    }
    rows += [[name, *shown(simulated_cell(study, design))] for name, design in others.items()]
    return ["Design", *HEADER], rows


SMOOTH = {
    "−x²": (lambda x: -(x**2), 0),
    "sin x": (np.sin, None),
    "sin 1.5x": (lambda x: np.sin(1.5 * x), np.pi / 3),
    "cubic": (CURVES["cubic"], None),
    "exp(−x² / 2)": (lambda x: 2 * np.exp(-(x**2) / 2), 0),
    "x − exp x": (lambda x: x - np.exp(x), 0),
    "tanh 2x": (CURVES["tanh 2x"], None),
    "line": (CURVES["line"], None),
}


def slopes_trial(rng, name, n, sd, noise):
    """Return the errors, standard errors and coverage of five slopes and of the turning point."""
    (curve, peak), x, at = SMOOTH[name], rng.standard_normal(n), np.linspace(-1, 1, 5)
    model = EIVSplineRegressor(NormalError(sd=sd)).fit(
        rng.normal(x, sd)[:, None], rng.normal(curve(x), noise)
    )
    slopes, turns = model.evaluate(at[:, None], derivative=1), model.turning_points()
    truth = (curve(at + 1e-5) - curve(at - 1e-5)) / 2e-5
    of_peak = [np.nan, np.nan, np.nan if peak is None else 0]
    if peak is not None and len(turns):
        k = np.argmin(np.abs(turns.estimate - peak))
        of_peak = [
            turns.estimate[k] - peak,
            turns.std_error[k],
            inside(peak, turns.lower[k], turns.upper[k]),
        ]
    return np.c_[
        [slopes.estimate - truth, slopes.std_error, inside(truth, slopes.lower, slopes.upper)],
        of_peak,
    ]


def spline_slopes(study):
    rows = []
    cells = [(name, 500, 0.5, 1.0) for name in SMOOTH]
    cells += [
        (name, *cell)
        for name in ("−x²", "sin 1.5x")
        for cell in ((500, 0.5, 0.3), (5000, 0.5, 1.0), (500, 0, 0.3))
    ]
    for name, n, sd, noise in cells:
        results = study.repeat(("slopes", name, n, sd, noise), slopes_trial, name, n, sd, noise)
        rows.append([name, f"{n:,}", sd, noise])
        for own in (results[..., :-1], results[..., -1:]):
            if np.isnan(own).all():
                rows[-1] += ["–", "–"]
                continue
            errors, std_errors, covered = own.swapaxes(0, 1)
            ratio = np.nanmedian(std_errors) / (1.483 * np.nanmedian(np.abs(errors)))
            rows[-1] += [f"{ratio:.2f}", percent(covered.mean())]
    return [
        "Curve",
        "n",
        "sd U",
        "Scatter",
        "Slopes",
        "Coverage",
        "Turning point",
        "Coverage",
    ], rows


WIGGLES = {
    **{f"{k} cycles": lambda x, k=k: np.sin(2 * np.pi * k * x / 100) for k in (1, 3, 10, 30)},
    "A peak with an sd of 1.5": lambda x: np.exp(-(((x - 50) / 1.5) ** 2) / 2),
}


def wiggles_trial(rng, name, n, noise):
    x, grid = np.sort(rng.uniform(0, 100, n)), np.linspace(2, 98, 500)
    w, y = rng.normal(x, 0.05), rng.normal(WIGGLES[name](x), noise)
    found = EIVSplineRegressor(NormalError(sd=0.05)).fit(w[:, None], y).evaluate(grid[:, None])
    order, truth = np.argsort(w), WIGGLES[name](grid)
    # SciPy's own search fails on close readings, so it gets the penalty that fits the truth best.
    fits = (
        make_smoothing_spline(w[order], y[order], lam=lam) for lam in np.geomspace(1e-2, 1e5, 15)
    )
    best = min(np.mean((fit(grid) - truth) ** 2) for fit in fits)
    return (
        np.mean((found.estimate - truth) ** 2),
        best,
        inside(truth, found.lower, found.upper).mean(),
    )


def spline_wiggles(study):
    rows = []
    for name in WIGGLES:
        rows.append([name])
        for cell in ((300, 0.3), (1000, 0.1), (1000, 1.0)):
            own, best, covered = study.repeat(
                ("wiggles", name, *cell), wiggles_trial, name, *cell, sets=20
            ).mean(axis=0)
            rows[-1].append(f"{np.sqrt(own / best):.2f} ({percent(covered)})")
    return ["Curve", "n = 300, scatter 0.3", "n = 1,000, scatter 0.1", "n = 1,000, scatter 1"], rows


if __name__ == "__main__":
    Study(__doc__, sets=200).run(
        spline_real=spline_real,
        spline_simulated=spline_simulated,
        spline_slopes=spline_slopes,
        spline_wiggles=spline_wiggles,
    )

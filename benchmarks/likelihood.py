"""The likelihood and its robust form: error, coverage, limits, outliers, the guard, and cost."""

import os
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from designs import DESIGNS, heavy_noise, normal_noise, skewed_noise, unequal_noise
from harness import Study, inside, percent, span
from matplotlib.figure import Figure
from numpy.polynomial import polynomial
from real_data import REAL, real_data
from speed import best_times, peak_megabytes
from threadpoolctl import threadpool_limits

from sklearn_eiv import EIVPolynomialRegressor, NormalError, ResidualDisplay

METHODS, N = ("moments", "likelihood", "robust"), 200
LINE, QUADRATIC = DESIGNS["paper-normal"], DESIGNS["quadratic"]
CLEAN = (
    "paper-normal",
    "quadratic",
    "cubic",
    "skewed-x",
    "quadratic-skewed-x",
    "bimodal-x",
    "quadratic-reliability-0.6",
)


def fitted(method, degree, error, X, y, **rows):
    """Return the fit, and whether it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return EIVPolynomialRegressor(degree, error, method=method).fit(X, y, **rows), bool(caught)


def scored(model, warned, truth):
    """Return the squared error, whether the fit warned, and whether each interval covers."""
    table = model.summary()
    return [np.sum((table.estimate - truth) ** 2), warned, *inside(truth, table.lower, table.upper)]


def outcome(method, design, X, y, **rows):
    return scored(*fitted(method, design.degree, design.error, X, y, **rows), design.curve.coef)


def error(results):
    return np.sqrt(results[:, 0].mean())


def cell(results):
    return f"{error(results):.3f} ({span(results[:, 2:].mean(axis=0))})"


def clean_trial(rng, name):
    design = DESIGNS[name]
    return [
        outcome(method, design, *data) for data in [design.simulate(rng, N)] for method in METHODS
    ]


def likelihood_accuracy(study):
    rows = []
    for name in CLEAN:
        moments, plain, robust = study.repeat(("clean", name), clean_trial, name).swapaxes(0, 1)
        cells = f"{error(moments):.3f}", cell(plain), cell(robust)
        warns = " / ".join(percent(one[:, 1].mean()) for one in (plain, robust))
        rows.append([f"`{name}`", *cells, f"{error(robust) / error(plain):.2f}", warns])
    return ["Design", *(f'`"{name}"`' for name in METHODS), "Ratio", "Warn"], rows


def with_limits(rng, y, spread):
    limit = np.quantile(y, 0.3) + spread * rng.standard_normal(len(y))
    return np.maximum(y, limit), {"upper_limit": y < limit}, np.zeros(len(y), bool)


def with_outliers(rng, y, sign):
    is_outlier = rng.permutation(len(y)) < len(y) // 20
    moved = rng.choice(sign, len(y)) * rng.uniform(15, 40, len(y))
    return y + is_outlier * moved, {}, is_outlier


def with_both(rng, y):
    y, _, is_outlier = with_outliers(rng, y, (1,))
    y, marks, _ = with_limits(rng, y, 1.0)
    return y, marks, is_outlier


SPOILED = {
    "30% limits, at one value": partial(with_limits, spread=0.0),
    "30% limits, each its own": partial(with_limits, spread=1.0),
    "5% outliers, either way": partial(with_outliers, sign=(-1, 1)),
    "5% outliers, all above": partial(with_outliers, sign=(1,)),
    "Limits and outliers": with_both,
}


def spoiled_trial(rng, name, how):
    design = DESIGNS[name]
    X, y = design.simulate(rng, N)
    y, marks, is_outlier = SPOILED[how](rng, y)
    robust, warned = fitted("robust", design.degree, design.error, X, y, **marks)
    marked = robust.outlier_probability(X, y, **marks) > 0.5
    counts = [np.sum(marked & is_outlier), is_outlier.sum(), np.mean(marked[~is_outlier])]
    return [
        [*outcome("moments", design, X, y), *counts],
        [*outcome("likelihood", design, X, y, **marks), *counts],
        [*scored(robust, warned, design.curve.coef), *counts],
    ]


def limits_and_outliers(study):
    rows = []
    for name in ("paper-normal", "quadratic"):
        for how in SPOILED:
            results = study.repeat(("spoiled", name, how), spoiled_trial, name, how)
            found, planted, wrong = results[:, 0, -3:].mean(axis=0)
            cells = (cell(one[:, :-3]) for one in results.swapaxes(0, 1))
            found = percent(found / planted) if planted else "–"
            rows.append([f"`{name}`", how, *cells, found, f"{100 * wrong:.2f}"])
    names = (f'`"{name}"`' for name in METHODS)
    return ["Design", "Data", *names, "Found", "Good rows marked"], rows


SCATTERS = {
    "Normal": normal_noise,
    "Normal, sd 0.2": lambda rng, x: 0.2 * normal_noise(rng, x),
    "Exponential": skewed_noise,
    "Exponential, reversed": lambda rng, x: -skewed_noise(rng, x),
    "Gamma, shape 4": lambda rng, x: (rng.gamma(4, size=len(x)) - 4) / 2,
    "sd 0.2 + 0.3x²": unequal_noise,
    "sd 0.9 + 0.2x": lambda rng, x: (0.9 + 0.2 * x) * normal_noise(rng, x),
    "Student's t, 3 degrees": heavy_noise,
}


def guard_trial(rng, scatter, n):
    design = replace(QUADRATIC, draw_noise=SCATTERS[scatter])
    return outcome("likelihood", design, *design.simulate(rng, n))


def guard(study):
    rows = []
    for scatter in SCATTERS:
        row = [scatter]
        for n in (N, 1000):
            results = study.repeat(("guard", scatter, n), guard_trial, scatter, n)
            warned, covered = results[:, 1:2], results[:, 2:]
            shares = (covered.mean(axis=0), warned.mean(), np.maximum(covered, warned).mean(axis=0))
            row += [percent(np.min(share)) for share in shares]
        rows.append(row)
    measures = ["Warns", "Either"]
    return ["Scatter", "n = 200: covers", *measures, "n = 1,000: covers", *measures], rows


def questions_trial(rng, name, n, how):
    design = DESIGNS[name]
    x = design.draw_x(rng, n)
    X, y = rng.normal(x, design.error_sd)[:, None], rng.normal(design.curve(x))
    y, marks, is_outlier = SPOILED[how](rng, y) if how else (y, {}, np.zeros(n, bool))
    method = "robust" if is_outlier.any() else "likelihood"
    model, _ = fitted(method, design.degree, design.error, X, y, **marks)
    true_x, table = model.true_values(X, y, **marks), model.summary()
    band = ResidualDisplay.from_estimator(model, X, y, ax=Figure().subplots(), **marks)
    return [
        inside(design.curve.coef, table.lower, table.upper).mean(),
        inside(1, *model.scatter_interval()),
        inside(x, true_x.lower, true_x.upper).mean(),
        inside(0, band.lower, band.upper).all(),
    ]


def likelihood_questions(study):
    cells = [("paper-normal", 20, ""), ("paper-normal", N, ""), ("quadratic", 50, "")]
    cells += [("quadratic", N, how) for how in ("", *list(SPOILED)[1:3])]
    rows = [
        [
            f"`{name}`, {n}",
            how or "Clean",
            *map(percent, study.repeat(("ask", *one), questions_trial, *one).mean(axis=0)),
        ]
        for one in cells
        for name, n, how in [one]
    ]
    return ["Design, n", "Data", "Coefficients", "Scatter", "True x", "Residual band"], rows


EDGES = {
    "Exponential X": ("likelihood", QUADRATIC.curve, lambda rng, n: rng.standard_exponential(n)),
    "X on four levels": ("robust", LINE.curve, lambda rng, n: 1.0 * rng.integers(4, size=n)),
}


def edge_trial(rng, name, n):
    method, curve, draw = EDGES[name]
    x = draw(rng, n)
    X, y = rng.normal(x, 0.5)[:, None], rng.normal(curve(x), 0.1)
    model, warned = fitted(method, curve.degree(), NormalError(sd=0.5), X, y)
    covered = np.mean(scored(model, warned, curve.coef)[2:])
    return [model.residual_variance_**0.5, inside(0.1, *model.scatter_interval()), covered, warned]


def sharp_edge(study):
    rows = []
    for name in EDGES:
        for n, sets in ((N, 200), (1000, 60)):
            scatter, *shares = study.repeat(("edge", name, n), edge_trial, name, n, sets=sets).T
            rows.append(
                [
                    name,
                    f"{n:,}",
                    f"{np.median(scatter):.3f}",
                    *map(percent, np.mean(shares, axis=1)),
                ]
            )
    return [
        "Law",
        "n",
        "Median scatter",
        "Its coverage",
        "The coefficients' coverage",
        "Warn",
    ], rows


def bars_trial(rng, n):
    x = rng.standard_normal(n)
    x_sd = 0.4 * np.exp(-0.5 * x)
    X, y = rng.normal(x, x_sd)[:, None], rng.normal(1 + x, 0.5)
    return [scored(*fitted(m, 1, None, X, y, x_sd=x_sd), np.ones(2)) for m in METHODS[:2]]


def real_trial(rng, x, y, truth, n):
    sd, drawn = x.std() / 2, rng.integers(len(x), size=n)
    data = NormalError(sd=sd), rng.normal(x[drawn], sd)[:, None], y[drawn]
    return [scored(*fitted(method, len(truth) - 1, *data), truth) for method in METHODS[:2]]


def likelihood_losses(study):
    cells = {
        f"Bars that follow x, {n:,}": study.repeat(("bars", n), bars_trial, n, sets=200)
        for n in (N, 1000)
    }
    for name in REAL:
        x, y = ((values - values.mean()) / values.std() for values in real_data(name))
        for degree in (1, 2):
            arguments = x, y, polynomial.polyfit(x, y, degree), N
            results = study.repeat(("real", name, degree), real_trial, *arguments, sets=200)
            cells[f"`{name}`, degree {degree}"] = results
    rows = [
        [name, cell(one[:, 0]), cell(one[:, 1]), percent(one[:, 1, 1].mean())]
        for name, one in cells.items()
    ]
    return ["Data", '`"moments"`', '`"likelihood"`', "It warns"], rows


def relations(study):
    def read(name):
        return pd.read_csv(Path(os.environ["SKLEARN_EIV_DATA"]) / f"{name}.csv")

    m, t = read("m_sigma"), read("tully_fisher")
    data = {
        "M–σ": (m.log_sigma, m.e_log_sigma, m.log_mass, m.e_log_mass, m.is_limit),
        "Tully–Fisher": (
            np.log10(t.vflat),
            t.e_vflat / (t.vflat * np.log(10)),
            t.log_mbar,
            t.e_log_mbar,
            False,
        ),
    }
    rows = []
    for name, (x, x_sd, y, y_sd, is_limit) in data.items():
        model = EIVPolynomialRegressor(method="likelihood")
        model.fit(x.to_frame(), y, x_sd=x_sd, y_sd=y_sd, upper_limit=is_limit)
        slope = f"{model.coef_[0]:.2f} ({model.summary().std_error[1]:.2f})"
        lower, upper = model.scatter_interval()
        scatter = f"{model.residual_variance_**0.5:.3f} ({lower:.3f} to {upper:.3f})"
        rows.append([name, len(x), slope, scatter])
    return ["Relation", "Rows", "Slope (standard error)", "Scatter (95% interval)"], rows


def likelihood_speed(study):
    def fitting(method, n):
        X, y = LINE.simulate(np.random.default_rng(study.seed), n)
        return partial(EIVPolynomialRegressor(1, LINE.error, method=method).fit, X, y)

    rows = []
    with threadpool_limits(1):
        for method in METHODS[1:]:
            own, default = best_times(fitting(method, N), fitting("moments", N), rounds=30)
            small, large = best_times(fitting(method, 10_000), fitting(method, 100_000), rounds=2)
            times = (
                f"{1000 * own:.0f}",
                f"{own / default:.0f}",
                f"{small:.1f}",
                f"{large / small:.1f}",
            )
            rows.append(
                [f'`"{method}"`', *times, f"{peak_megabytes(fitting(method, 100_000)):.0f}"]
            )
    header = ["200 rows (ms)", "Over the default", "10,000 rows (s)", "100,000 over that"]
    return ["Method", *header, "Memory at 100,000 (MB)"], rows


if __name__ == "__main__":
    Study(__doc__, sets=500).run(
        relations=relations,
        likelihood_accuracy=likelihood_accuracy,
        limits_and_outliers=limits_and_outliers,
        guard=guard,
        likelihood_questions=likelihood_questions,
        likelihood_losses=likelihood_losses,
        sharp_edge=sharp_edge,
        likelihood_speed=likelihood_speed,
    )

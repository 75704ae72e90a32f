"""RegressionCalibration: odds ratios, each row's true x, and the bootstrap of the next step."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from harness import Study, inside, percent
from scipy import special

from sklearn_eiv import DeconvolutionDensity, NormalError, RegressionCalibration

# Each has mean 0 and variance 1.
LAWS = {
    "normal": lambda rng, n: rng.standard_normal(n),
    "gamma, shape 2": lambda rng, n: (rng.gamma(2, size=n) - 2) / 2**0.5,
    "lognormal, sd 0.75": lambda rng, n: (rng.lognormal(0, 0.75, n) - 1.3248) / 1.1512,
    "two humps": lambda rng, n: (rng.normal(rng.choice([-1.8, 2.7], n, p=[0.6, 0.4]), 0.6)) / 2.285,
    "two close humps": lambda rng, n: rng.normal(rng.choice([-1, 1], n), 0.5) / 1.118,
    "Student's t, 3": lambda rng, n: rng.standard_t(3, n) / 3**0.5,
}
LOG_ODDS_RATIO, ERROR = 0.5, NormalError(var=2 / 3)


def simulate(rng, n, law, z_follows_x, intercept, effect=LOG_ODDS_RATIO):
    """Return X and a yes or no. x and z have a correlation of 0.5, and W a reliability of 0.6."""
    shaped, normal = LAWS[law](rng, n), rng.standard_normal(n)
    if z_follows_x:
        x, z = shaped, 0.5 * shaped + 0.75**0.5 * normal
    else:
        x, z = 0.5 * normal + 0.75**0.5 * shaped, normal
    chance = special.expit(intercept + effect * x + LOG_ODDS_RATIO * z)
    return np.c_[rng.normal(x, ERROR.var**0.5), z], 1.0 * (rng.random(n) < chance)


def logit(X, y):
    return sm.Logit(y, sm.add_constant(X)).fit(disp=False)


def calibrated(X):
    return RegressionCalibration(ERROR).fit_transform(X)


def odds_trial(rng, *design):
    X, y = simulate(rng, 5000, *design)
    return [*logit(calibrated(X), y).params[1:], *logit(X, y).params[1:]]


def odds_ratios(study):
    designs = [("normal", False, 0, 0.5), ("normal", False, -2.5, 0.5)]
    designs += [
        (law, z_follows_x, intercept, 0.5)
        for law in ("gamma, shape 2", "lognormal, sd 0.75")
        for z_follows_x in (False, True)
        for intercept in (0, -2.5)
    ]
    rows = []
    for law, z_follows_x, intercept, effect in [*designs, ("normal", False, 0, 2.0)]:
        design = (law, z_follows_x, intercept, effect)
        means = study.repeat(("odds", *design), odds_trial, *design).mean(axis=0)
        biases = means / np.tile([effect, LOG_ODDS_RATIO], 2) - 1
        which = "x" if z_follows_x else "x given z"
        rows.append([f"{which}: {law}", intercept, effect, *map(percent, biases)])
    return ["Law", "Intercept", "Effect", "x", "z", "x, uncorrected", "z, uncorrected"], rows


def against_a_line(X, x, error):
    """Return the squared errors of the transformer and of the best line, and the coverage."""
    found = RegressionCalibration(error).fit(X).true_values(X)
    terms = sm.add_constant(pd.get_dummies(pd.DataFrame(X), drop_first=True).to_numpy(float))
    linear = terms @ np.linalg.lstsq(terms, x)[0]
    covered = inside(x, found.lower, found.upper)
    return [np.mean((found.estimate - x) ** 2), np.mean((linear - x) ** 2), covered.mean()]


def shown(results):
    own, linear, coverage = results.mean(axis=0)
    return f"{own / linear:.3f}", percent(coverage)


def values_trial(rng, law, n):
    x = LAWS[law](rng, n)
    return against_a_line(rng.normal(x, 0.5)[:, None], x, NormalError(sd=0.5))


def true_values(study):
    rows = []
    for law in LAWS:
        cells = (study.repeat(("values", law, n), values_trial, law, n) for n in (50, 1000))
        rows.append([law, *(text for results in cells for text in shown(results))])
    return ["Law of X", "Error, n = 50", "Coverage", "Error, n = 1,000", "Coverage"], rows


def bootstrap_trial(rng, is_logistic):
    X, y = simulate(rng, 500, "normal", False, 0)
    if not is_logistic:
        x = rng.standard_normal(500)
        X, y = rng.normal(x, ERROR.var**0.5)[:, None], rng.normal(x + 0.5 * x**2)

    def fitted(rows):
        if is_logistic:
            return logit(calibrated(X[rows]), y[rows])
        powers = RegressionCalibration(ERROR, degree=2).fit_transform(X[rows])
        return sm.OLS(y[rows], sm.add_constant(powers[:, ::-1])).fit()

    fit, draws = fitted(...), [fitted(rows).params[1] for rows in rng.integers(500, size=(20, 500))]
    return fit.params[1], fit.bse[1], np.std(draws, ddof=1)


def bootstrap(study):
    rows = []
    for name, is_logistic in (("The log odds ratio", True), ("The x² of x + 0.5x²", False)):
        results = study.repeat(("bootstrap", name), bootstrap_trial, is_logistic, sets=150)
        sds = [results[:, 0].std(ddof=1), *np.sqrt(np.mean(results[:, 1:] ** 2, axis=0))]
        rows.append([name, *(f"{sd:.3f}" for sd in sds)])
    return ["Coefficient", "True sd", "The model's own", "The bootstrap's"], rows


def prevalence_trial(rng, n):
    x = rng.standard_normal(4 * n)
    chance = 0.15 + 0.2 * (x > 0)
    kept = rng.random(len(x)) < chance
    w, weights = rng.normal(x[kept], 0.5)[:, None], 1 / chance[kept]
    density = DeconvolutionDensity(NormalError(sd=0.5))
    return [
        np.average(w[:, 0] > 1, weights=weights),
        1 - density.fit(w).cdf(1),
        1 - density.fit(w, survey_weight=weights).cdf(1),
    ]


def prevalence(study):
    rows = [
        [f"{n:,}", *map(percent, study.repeat(("prevalence", n), prevalence_trial, n).mean(axis=0))]
        for n in (1000, 10_000)
    ]
    return ["n", "Weighted readings", "Density, unweighted", "Density, weighted"], rows


if __name__ == "__main__":
    Study(__doc__, sets=400).run(
        odds_ratios=odds_ratios,
        true_values=true_values,
        bootstrap=bootstrap,
        prevalence=prevalence,
    )

"""The test with a stated scatter: in large samples, and where y is exact at a turning point."""

import numpy as np
from designs import DESIGNS
from harness import Study, percent, rejections

from sklearn_eiv import NormalError, PolynomialFitTest

# All have normal scatter with an sd of 1.
NAMES = ("paper-normal", "paper-laplace", "quadratic", "quadratic-skewed-x", "cubic-laplace")
SIZES = (10_000, 10_001, 200_000)
MISFITS = ("next power", "more scatter", "one outlier")


def trial(rng, name, n, misfit):
    design = DESIGNS[name]
    X, y = design.simulate(rng, n)
    if misfit == "next power":
        y += 2 * (X[:, 0] - 0.5) ** 2 / np.sqrt(n)
    elif misfit == "more scatter":
        y += rng.normal(0, (8 / np.sqrt(n)) ** 0.5, n)
    elif misfit == "one outlier":
        y[0] += 8
    test = PolynomialFitTest(
        design.degree, design.error, scatter=1, n_resamples=99, random_state=rng
    )
    return test.test(X, y).pvalue


def rate(study, name, n, misfit=None, sets=None):
    pvalues = study.repeat(("stated", name, n, misfit), trial, name, n, misfit, sets=sets)
    return percent(rejections(pvalues))


def large_stated(study):
    rows = [
        [f"`{name}`", "none", "–", *(rate(study, name, n) for n in SIZES[1:])] for name in NAMES
    ]
    for misfit in MISFITS:
        rows.append(
            [f"`{NAMES[0]}`", misfit, *(rate(study, NAMES[0], n, misfit, 150) for n in SIZES)]
        )
    return ["Design", "Misfit", *(f"n = {n:,}" for n in SIZES)], rows


def turning_trial(rng, n, sd, stated):
    x = rng.uniform(-2, 2, n)
    test = PolynomialFitTest(2, NormalError(sd=stated), scatter=0, n_resamples=39, random_state=rng)
    return test.test(rng.normal(x, sd), x**2, y_sd=0).pvalue


def exact_at_a_turn(study):
    def cell(n, *sds):
        sets = 400 if n < 10_000 else 200
        return percent(
            rejections(study.repeat(("turn", n, *sds), turning_trial, n, *sds, sets=sets))
        )

    sizes, sds = (40, 100, 1000, 12_000), ((0.1, 0.1), (0.3, 0.3), (0.3, 0.2))
    rows = [[*pair, *(cell(n, *pair) for n in sizes)] for pair in sds]
    return ["sd U", "Stated", *(f"n = {n:,}" for n in sizes)], rows


if __name__ == "__main__":
    Study(__doc__, sets=400).run(large_stated=large_stated, exact_at_a_turn=exact_at_a_turn)

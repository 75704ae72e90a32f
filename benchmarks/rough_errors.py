"""Errors that are known only roughly, depend on x, or come with a calibration."""

from functools import partial

import numpy as np
from designs import LINE, QUADRATIC, uniform_x
from harness import Study, inside, percent, rejections, span

from sklearn_eiv import (
    NormalError,
    PairedError,
    PoissonError,
    PolynomialFitTest,
    ProportionalError,
    SymmetricError,
    VaryingError,
)

SD, SIZES = 0.7, (200, 1000, 5000, 50_000)
CURVES = {1: LINE, 2: QUADRATIC}
SHAPES = {
    "normal": lambda rng, n: rng.standard_normal(n),
    "Laplace": lambda rng, n: rng.laplace(0, 0.5**0.5, n),
    "t, 5 degrees of freedom": lambda rng, n: rng.standard_t(5, n) * 0.6**0.5,
    "a tenth thrice as wide": lambda rng, n: (
        rng.normal(0, np.where(rng.random(n) < 0.1, 3, 1)) / 1.8**0.5
    ),
    "uniform": lambda rng, n: rng.uniform(-(3**0.5), 3**0.5, n),
}
MISFITS = {
    "line + 0.3 cos x, n = 1,000": (1, lambda x: LINE(x) + 0.3 * np.cos(x), 1000),
    "quadratic + 0.03x³, n = 5,000": (2, lambda x: QUADRATIC(x) + 0.03 * x**3, 5000),
}
TABLE = partial(np.interp, xp=[-3, -1.5, 0.5, 2.5, 4], fp=[0.9, 0.5, 0.35, 0.5, 1.0])


def outcome(rng, curve, error, w, y, **options):
    """Return the p-value, then each coefficient's error, then whether its interval covers."""
    test = PolynomialFitTest(curve.degree(), error, n_resamples=39, random_state=rng, **options)
    result = test.test(w, y)
    table = result.estimator.summary()
    return [
        result.pvalue,
        *(table.estimate - curve.coef),
        *inside(curve.coef, table.lower, table.upper),
    ]


def level_and_coverage(results):
    covered = np.split(results[:, 1:], 2, axis=1)[1]
    return f"{percent(rejections(results[:, 0]))} ({percent(covered.mean(axis=0).min())})"


def sets_for(n):
    return 200 if n > 10_000 else None


def symmetric_trial(rng, shape, degree, n):
    x, curve = uniform_x(rng, n), CURVES[degree]
    return outcome(
        rng, curve, SymmetricError(sd=SD), x + SD * SHAPES[shape](rng, n), rng.normal(curve(x))
    )


def symmetric(study):
    rows = [
        [
            shape,
            d,
            *(
                level_and_coverage(
                    study.repeat(
                        ("shape", shape, d, n), symmetric_trial, shape, d, n, sets=sets_for(n)
                    )
                )
                for n in SIZES
            ),
        ]
        for d in CURVES
        for shape in SHAPES
    ]
    return ["True error", "Degree", *(f"n = {n:,}" for n in SIZES)], rows


def size_trial(rng, se, degree, n):
    x, curve = uniform_x(rng, n), CURVES[degree]
    error = NormalError(sd=rng.normal(SD, se), se=se)
    return outcome(rng, curve, error, rng.normal(x, SD), rng.normal(curve(x)))


def unsure_size(study):
    rows = [
        [
            se,
            d,
            *(
                level_and_coverage(
                    study.repeat(("size", se, d, n), size_trial, se, d, n, sets=sets_for(n))
                )
                for n in SIZES
            ),
        ]
        for d in CURVES
        for se in (0.035, 0.07)
    ]
    return ["`se`", "Degree", *(f"n = {n:,}" for n in SIZES)], rows


def price_trial(rng, name):
    degree, curve, n = MISFITS[name]
    x = uniform_x(rng, n)
    w, y = rng.normal(x, SD), rng.normal(curve(x))
    errors = [kind(sd=SD, se=se) for kind in (NormalError, SymmetricError) for se in (None, 0.07)]
    return [
        PolynomialFitTest(degree, e, n_resamples=39, random_state=rng).test(w, y).pvalue
        for e in errors
    ]


def price(study):
    rows = [
        [
            name,
            *map(percent, rejections(study.repeat(("price", name), price_trial, name, sets=300))),
        ]
        for name in MISFITS
    ]
    return ["Truth", "Told the truth", "`se=0.07`", "`SymmetricError`", "Both"], rows


def proportional(rng, n):
    x = rng.uniform(1, 8, n)
    return x, rng.normal(x, 0.15 * x), ProportionalError(cv=0.15), QUADRATIC


def counts(rng, n, low=5, high=40):
    x = rng.uniform(low, high, n)
    return x, rng.poisson(x), PoissonError(), QUADRATIC(np.polynomial.Polynomial([0, 5 / high]))


def tabled(rng, n):
    x = uniform_x(rng, n)
    return x, rng.normal(x, TABLE(x)), VaryingError(sd=TABLE), QUADRATIC


def paired(rng, n, n_pairs=300):
    x = uniform_x(rng, n + n_pairs)
    w = 0.4 + 0.8 * x + 0.25 * (rng.gamma(4, size=len(x)) - 4)
    return x[:n], w[:n], PairedError(readings=w[n:], true_values=x[n:]), QUADRATIC


def paired_within(rng, n):
    x, w, _, curve = paired(rng, n)
    return x, w, PairedError(readings=w[:300], true_values=x[:300]), curve


STATEMENTS = {
    "15% of X, uniform on (1, 8)": proportional,
    "counts, X uniform on (5, 40)": counts,
    "counts, X uniform on (0, 6)": partial(counts, low=0, high=6),
    "a table of sds, from 0.35 to 1": tabled,
    "300 pairs, skewed error": paired,
    "100 pairs": partial(paired, n_pairs=100),
    "300 pairs among the rows": paired_within,
}


def statement_trial(rng, name):
    x, w, error, curve = STATEMENTS[name](rng, 1000)
    return outcome(rng, curve, error, w, rng.normal(curve(x)))


def dependent(study):
    rows = []
    for name in STATEMENTS:
        results = study.repeat(("dependent", name), statement_trial, name)
        errors, covered = np.split(results[:, 1:], 2, axis=1)
        bias = np.max(np.abs(errors.mean(axis=0)) / errors.std(axis=0))
        rows.append(
            [name, f"{bias:.2f}", span(covered.mean(axis=0)), percent(rejections(results[:, 0]))]
        )
    return ["Error", "Bias / sd", "Coverage", "Level"], rows


if __name__ == "__main__":
    Study(__doc__, sets=500).run(
        symmetric=symmetric, unsure_size=unsure_size, price=price, dependent=dependent
    )

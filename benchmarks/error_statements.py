"""Bias, coverage, level and power for each way of stating the error, on a quadratic, n = 1,000."""

import numpy as np
from designs import CUBIC, QUADRATIC, uniform_x
from harness import Study, percent, rejections

from sklearn_eiv import (
    EIVPolynomialRegressor,
    LaplaceError,
    NormalError,
    PolynomialFitTest,
    ReplicateError,
    SampledError,
)

N = 1000

# Each statement takes X and the noise in Y, and returns the readings, `error=` and the bars.


def unit_errors(rng, laplace, size=N):
    return rng.laplace(0, np.sqrt(0.5), size) if laplace else rng.standard_normal(size)


def reliability(rng, x, noise):
    return x + 0.7 * rng.standard_normal(N), NormalError(reliability=49 / 12 / (49 / 12 + 0.49)), {}


def growing_bars(rng, x, noise):
    x_sd = 0.1 * (x + 5)
    return x + x_sd * rng.standard_normal(N), None, {"x_sd": x_sd}


def laplace_bars(rng, x, noise):
    x_sd = rng.uniform(0.2, 1, N)
    return x + x_sd * unit_errors(rng, True), LaplaceError(), {"x_sd": x_sd}


def correlated_bars(rng, x, noise):
    x_sd = rng.uniform(0.2, 1, N)
    u = 0.6 * noise + 0.8 * rng.standard_normal(N)
    return x + x_sd * u, None, {"x_sd": x_sd, "y_sd": 1, "xy_corr": 0.6}


def replicates(law):
    def statement(rng, x, noise):
        readings = x[:, None] + 0.7 * unit_errors(rng, law != "normal", (N, 2))
        readings[rng.random(N) < 1 / 3, 1] = np.nan
        return readings, ReplicateError(law), {}

    return statement


def gamma_sample(rng, x, noise):
    errors = (rng.gamma(2, size=N + 2000) - 2) * 0.5 / np.sqrt(2)
    return x + errors[:N], SampledError(errors[N:]), {}


STATEMENTS = {
    "reliability": reliability,
    "bars 0.1 (X + 5)": growing_bars,
    "Laplace bars": laplace_bars,
    "bars on both axes, correlated": correlated_bars,
    "replicates, normal": replicates("normal"),
    "replicates, Laplace": replicates("laplace"),
    "replicates, empirical": replicates("empirical"),
    "sampled gamma": gamma_sample,
}


def simulate(rng, statement, curve):
    x, noise = uniform_x(rng, N), rng.standard_normal(N)
    readings, error, bars = statement(rng, x, noise)
    return readings.reshape(N, -1), curve(x) + noise, error, bars


def fit_trial(rng, statement):
    X, y, error, bars = simulate(rng, statement, QUADRATIC)
    table = EIVPolynomialRegressor(2, error).fit(X, y, **bars).summary()
    covered = (table.lower <= QUADRATIC.coef) & (QUADRATIC.coef <= table.upper)
    return table.estimate - QUADRATIC.coef, covered


def pvalue_trial(rng, statement, curve):
    X, y, error, bars = simulate(rng, statement, curve)
    test = PolynomialFitTest(2, error, n_resamples=99, random_state=rng)
    return test.test(X, y, **bars).pvalue


def main():
    study, rows = Study(__doc__, sets=1000), []
    for name, case in STATEMENTS.items():
        errors, covered = study.repeat(("fit", name), fit_trial, case).swapaxes(0, 1)
        bias, coverage = np.abs(errors.mean(axis=0)) / errors.std(axis=0), covered.mean(axis=0)
        level = study.repeat(("level", name), pvalue_trial, case, QUADRATIC, sets=500)
        power = study.repeat(("power", name), pvalue_trial, case, CUBIC, sets=100)
        span = f"{percent(coverage.min())} to {percent(coverage.max())}"
        rows.append(
            [
                name,
                f"{bias.max():.2f}",
                span,
                percent(rejections(level)),
                percent(rejections(power)),
            ]
        )
    study.report("statements", ["Statement", "Bias / sd", "Coverage", "Level", "Power"], rows)


if __name__ == "__main__":
    main()

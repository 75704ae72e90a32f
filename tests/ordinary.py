"""Ordinary samples under each statement of the error, for the package and for its transcription."""

from dataclasses import dataclass, replace

import literal_conditions as literal
import numpy as np
from chance import assert_rate as assert_rate
from literal_study import Study
from numpy.polynomial.polynomial import polyval
from scipy import linalg

from sklearn_eiv import (
    EIVPolynomialRegressor,
    LaplaceError,
    NormalError,
    PolynomialFitTest,
    ReplicateError,
    SampledError,
)

CURVE = (1, 1, 0.3, 0.05, 0.01)
KNOWN = [
    "normal",
    "laplace",
    "normal bars",
    "laplace bars",
    "correlated bars",
    "normal covariates",
    "weighted bars",
    "weighted correlated bars covariates",
]
ESTIMATED = ["reliability", "replicates", "differences", "sampled"]


@dataclass(frozen=True)
class Case:
    """One sample: `X`, `y` and `bars` for the package, and `data` for the transcription."""

    degree: int
    X: np.ndarray
    y: np.ndarray
    bars: dict
    options: dict
    data: literal.Data

    def fit(self, method="moments", rows=slice(None), **changes):
        model = EIVPolynomialRegressor(self.degree, method=method, **self.options | changes)
        bars = {name: values[rows] for name, values in self.bars.items()}
        model.fit(self.X[rows], self.y[rows], **bars)
        assert model.correction_ == 1
        return model

    def test(self, method, n_resamples):
        test = PolynomialFitTest(
            self.degree, method=method, n_resamples=n_resamples, random_state=0, **self.options
        )
        return test.test(self.X, self.y, **self.bars)

    def resamples(self, seen):
        """Standardised resamples, in the user's units and with the law taken as known."""
        w, y = self.data.w, self.data.y
        return [
            replace(self.data, w=w.mean() + w.std() * a, y=y.mean() + y.std() * b, estimate=None)
            for a, b in seen
        ]


def follows_the_level(readings):
    """Return whether these replicates are given a size that changes, as some are by chance."""
    model = EIVPolynomialRegressor(0, ReplicateError()).fit(readings, np.nanmean(readings, axis=1))
    return "follows the level" in str(model.summary())


def make_case(words, degree, rng, *, n=None, sd=0.5, noise=1.0, curve=None, repeated=0.2):
    """Draw a sample with X uniform on (-3, 4). `words` name its features, as in `KNOWN`."""
    words = words.split()
    k = 2 * ("covariates" in words)
    n = n or 100 * (degree + 1 + k) + 1
    x = rng.uniform(-3, 4, n)
    z = 2 + 0.3 * x[:, None] + rng.uniform(-2, 2, (n, k)) @ np.triu(np.ones((k, k)))
    y = polyval(x, curve or CURVE[: degree + 1]) + z @ [0.7, -0.4][:k] + rng.normal(0, noise, n)
    shape, statement = literal.Normal, NormalError
    unit = rng.normal(size=n)
    if "laplace" in words:
        shape, statement, unit = literal.Laplace, LaplaceError, rng.laplace(0, 0.5**0.5, n)
    bars, options = {}, {"error": statement(sd=sd)}
    if "bars" in words:
        sd = sd * rng.uniform(0.4, 1.4, n)
        bars, options = {"x_sd": sd, "y_sd": rng.uniform(0.4, 1.2, n)}, {"error": statement()}
        correlation = 0.0
        if "correlated" in words:
            correlation = bars["xy_corr"] = rng.uniform(-0.9, -0.3, n)
        y += bars["y_sd"] * (correlation * unit + np.sqrt(1 - correlation**2) * rng.normal(size=n))
    readings = (x + sd * unit)[:, None]
    if "sampled" in words:  # A skewed law.
        errors = sd * (rng.beta(2, 5, n + 501) - 2 / 7) / 0.16
        readings, samples = (x + errors[:n])[:, None], errors[n:]
    if "replicates" in words or "differences" in words:
        readings = x[:, None] + rng.normal(0, sd, (n, 3 if "replicates" in words else 2))
        if "replicates" in words:  # Few rows are repeated, so that the law is uncertain.
            readings[int(repeated * n) :, 1] = readings[int(repeated * n / 2) :, 2] = np.nan
        options = {"noisy_feature": list(range(readings.shape[1]))}

    y_sd = bars.get("y_sd", 0.0)
    covariance = bars.get("xy_corr", 0.0) * sd * y_sd
    data = literal.Data(np.nanmean(readings, axis=1), y, z, shape(sd**2), y_sd, covariance)
    if "reliability" in words:
        reliability = 49 / (49 + 12 * sd**2)
        options["error"] = statement(reliability=reliability)
        data = literal.with_reliability(data, shape, reliability)
    if "replicates" in words:
        options["error"], data = ReplicateError(), literal.with_normal_replicates(data, readings)
    if "differences" in words:
        options["error"] = ReplicateError("empirical")
        data = literal.with_differences(data, readings)
    if "sampled" in words:
        options["error"], data = SampledError(samples), literal.with_samples(data, samples)
    if "replicates" in words and follows_the_level(readings):  # The transcription has one size.
        words = " ".join(words)
        return make_case(
            words, degree, rng, n=n, sd=sd, noise=noise, curve=curve, repeated=repeated
        )
    options["weighting"] = "uniform"
    if "weighted" in words:
        options["weighting"], data = "inverse-variance", literal.inverse_variance(data, degree)
    return Case(degree, np.column_stack([readings, z]), y, bars, options, data)


def make_study(words, degree, rng, n=300, n_exact=2, sd=0.4):
    """Return a study for the transcription, and the package's X, options and row arguments.

    X holds W, the exact covariates and any noisy one. The error in x has one size.
    """
    words, x = words.split(), rng.uniform(-3, 4, n)
    k = int("noisy" in words)
    z = 2 + 0.1 * x[:, None] + rng.uniform(-2, 2, (n, n_exact))
    v = 3 + 0.3 * x[:, None] + rng.normal(0, 2, (n, k))
    correlation = np.array([[1, 0.5, -0.4], [0.5, 1, 0.3], [-0.4, 0.3, 1]])
    kept = [0, 1, 2] if k else [0, 2]
    correlation = (correlation if "correlated" in words else np.eye(3))[np.ix_(kept, kept)]
    sds = np.c_[np.full(n, sd), rng.uniform(0.3, 0.9, (n, k + 1))]
    errors = correlation * sds[:, :, None] * sds[:, None]
    drawn = sds * (rng.normal(size=sds.shape) @ np.linalg.cholesky(correlation).T)
    y = polyval(x, CURVE[: degree + 1]) + 0.5 * z.sum(axis=1) - 0.8 * v.sum(axis=1)
    y += rng.normal(size=n) + drawn[:, -1]
    options, design = {"noisy_covariates": [1 + n_exact]} if k else {}, {}
    options["weighting"] = "uniform"
    if "interaction" in words:
        options["interactions"], y = [1], y + 0.4 * x * z[:, 0]
    if "clusters" in words:
        design["clusters"] = rng.integers(60, size=n)
        y += rng.normal(0, 0.7, 60)[design["clusters"]]
    if "strata" in words:
        design["strata"] = design.get("clusters", np.arange(n)) % 5 % 3
        y += 0.5 * design["strata"]
    if "survey" in words:
        design["survey_weight"] = rng.uniform(100, 500, n)
    w, v = x + drawn[:, 0], v + drawn[:, 1:-1]
    study = Study(degree, w, z, v, y, errors, int("interaction" in words), **design)
    return study, np.c_[w, z, v], options, {"error_cov": errors, **design}


def sd_ratios(covariance, reference):
    """The least and the greatest ratio of standard errors, over all sums of coefficients."""
    return np.sqrt(linalg.eigh(covariance, reference, eigvals_only=True)[[0, -1]])


def jackknife(estimates):
    return (len(estimates) - 1) * np.cov(np.transpose(estimates), ddof=0)

"""Ordinary samples under each statement of the error, for the package and for its transcription."""

from dataclasses import dataclass, replace

import literal_conditions as literal
import numpy as np
from numpy.polynomial.polynomial import polyval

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
        result = test.test(self.X, self.y, **self.bars)
        assert result.estimator.correction_ == 1
        return result

    def resamples(self, seen):
        """Standardised resamples, in the user's units and with the law taken as known."""
        w, y = self.data.w, self.data.y
        return [
            replace(self.data, w=w.mean() + w.std() * a, y=y.mean() + y.std() * b, estimate=None)
            for a, b in seen
        ]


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
    if "weighted" in words:
        options["weighting"], data = "inverse-variance", literal.inverse_variance(data, degree)
    return Case(degree, np.column_stack([readings, z]), y, bars, options, data)

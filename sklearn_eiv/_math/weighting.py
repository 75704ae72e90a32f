"""Weights that let rows with large error bars count for less."""

from math import factorial

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from .._typing import Array
from .moments import fit_moments
from .sample import Sample


def inverse_variance(sample: Sample, degree: int) -> Sample:
    """Return the sample weighted by the inverse variance of each row's estimating equations.

    A weight depends on the row's error bars and on averages over the sample, never on the
    row's own reading, which would bias the fit. The averages come from a first fit, and then
    from a second that already has weights.
    """
    if np.ndim(sample.head.law.variance) == 0 and sample.raw.y_sd is None:
        return sample
    for _ in range(2):
        fit = fit_moments(sample, degree, stabilize=True)
        # A scatter estimated at zero would hand all the weight to the rows with no error bar.
        scatter = max(fit.residual_variance, fit.residual_variance_se, 1e-12)
        weights = 1 / _row_variances(sample, fit.coef[: degree + 1], scatter)
        sample = sample.weighted(weights / np.average(weights, weights=sample.raw.counts))
    return sample


def bars_differ_widely(sample: Sample) -> bool:
    """Return whether the variances in x, or in y, scatter by 0.7 of their mean or more."""
    if np.ndim(sample.head.law.variance) == 0 and sample.raw.y_sd is None:
        return False
    rows = sample.take(slice(None, None, len(sample) // 4096 + 1))
    variances = (rows.law.variance, 0.0 if rows.y_sd is None else rows.y_sd**2)
    return any(np.std(variance) > 0.7 * np.mean(variance) for variance in variances)


def _row_variances(sample: Sample, curve: Array, scatter: float) -> Array:
    """Return var(residual) times E t_p(W)², both as if X and U were normal."""
    nodes, probabilities = np.polynomial.hermite_e.hermegauss(len(curve))
    nodes, probabilities = nodes * sample.x_sd, probabilities / probabilities.sum()
    # With error variance v, the stand-in for g(X) has variance Σ_j v^j E g⁽ʲ⁾(X)² / j!.
    series = [scatter] + [
        probabilities @ polyval(nodes, polyder(curve, j)) ** 2 / factorial(j)
        for j in range(1, len(curve))
    ]
    slope = probabilities @ polyval(nodes, polyder(curve))
    variances = []
    for rows in sample.blocks():
        error_variance = np.broadcast_to(rows.law.variance, len(rows))
        variance = polyval(error_variance, series)
        if rows.y_sd is not None:
            variance += rows.y_sd**2
        if rows.xy_covariance is not None:
            variance = np.maximum(variance - 2 * slope * rows.xy_covariance, scatter)
        variances.append(variance * (1 + error_variance / sample.x_sd**2) ** (len(curve) - 1))
    return np.concatenate(variances)

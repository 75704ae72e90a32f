"""Weights that let rows with large error bars count for less."""

import numpy as np
from scipy import linalg

from .._kernels.algebra import total
from .._model.row_variance import RowErrors, variance_before_reading
from .._model.sample import Sample
from .._typing import Array
from .moments.estimator import CorrectedMoments
from .protocol import Options

# Weighting is suggested once the variances scatter by this fraction of their mean.
_WIDELY = 0.7
# A row with no stated error at all counts as this much more precise than the average.
_MOST_PRECISE = 1e12


def inverse_variance(sample: Sample) -> Sample:
    """Return the sample weighted by the inverse variance of each row's scores.

    A weight depends on the row's error bars and on averages over the sample, never on the
    row's own reading, which would bias the fit. The averages come from a first fit, and then
    from a second that has weights like these. A bar from `y_error` does rest on the readings, but
    only through the adjusted point.
    """
    if not _has_bars(sample):
        return sample
    first = first_weights(error_variances(sample), sample.design.degree)
    sample = with_weights(sample, first)
    for _ in range(2):
        fit = CorrectedMoments().solve(sample, Options())
        scatter = sample.scatter
        if scatter is None:
            # An estimate of zero would hand all the weight to the rows with no error bar.
            scatter = max(fit.scatter.variance, fit.scatter.std_error, 1e-12)
        variances = _row_variances(sample, fit.linearisation.coef, scatter)
        least = max(np.average(variances, weights=first), 1e-200) / _MOST_PRECISE
        sample = with_weights(sample, 1 / np.maximum(variances, least))
    return sample


def bars_differ_widely(sample: Sample) -> bool:
    """Return whether those of x, of y or of a covariate differ enough for weights to pay."""
    raw = sample.raw
    variances = [np.asarray(raw.law.variance)] if sample.has_bars else []
    if raw.y_sd is not None:
        variances.append(raw.y_sd**2)
    if raw.v_covariance is not None:
        variances += [
            raw.v_covariance.variance(k) for k in range(len(raw.v)) if k not in raw.v_laws
        ]
    # The mean square is the squared mean plus the variance. SciPy's norm cannot overflow.
    most = np.hypot(1, _WIDELY) / np.sqrt(len(raw))
    return any(linalg.norm(one, check_finite=False) > most * one.sum() for one in variances)


def _has_bars(sample: Sample) -> bool:
    raw = sample.raw
    return sample.has_bars or raw.y_sd is not None or raw.v_covariance is not None


def first_weights(variances: Array, degree: int) -> Array:
    """Return ones, but less for a variance over 1, whose powers would swamp a first fit."""
    variances = np.maximum(variances, 1)
    return (variances.min() / variances) ** (degree + 2)


def error_variances(sample: Sample) -> Array:
    """Return the variance of each row's residual, with no scatter and every slope 1."""
    theta, variances = np.ones(sample.design.n_noisy + 1), []
    for rows in sample.factored_blocks():
        errors = RowErrors.of(rows, theta, 0.0)
        variances.append(np.broadcast_to(errors.u_variance + np.abs(errors.e_variance), len(rows)))
    return np.concatenate(variances)


def with_weights(sample: Sample, weights: Array) -> Sample:
    """Return the sample with these weights for precision, scaled to a mean of 1."""
    return sample.with_precision(weights * sample.size / total(weights, sample.raw.population))


def _row_variances(sample: Sample, coef: Array, scatter: float) -> Array:
    """Return var(residual) times E t_p(W)², both as if X and U were normal."""
    design, x_sd = sample.design, sample.x_sd
    return np.concatenate(
        [
            variance_before_reading(rows, design, coef, scatter, x_sd)
            * (1 + rows.law.variance / x_sd**2) ** design.degree
            for rows in sample.factored_blocks()
        ]
    )

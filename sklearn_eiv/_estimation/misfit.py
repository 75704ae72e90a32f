"""Where a curve misfits: each row's residual, and their local mean with a simultaneous band."""

from typing import NamedTuple

import numpy as np

from .._inference.bands import tube_multiple
from .._inference.estimate import Estimate
from .._kernels.algebra import covariance_root, squares
from .._kernels.waves import pack
from .._model.sample import Sample
from .._model.sampling import Totals
from .._typing import Array
from .fit import ESTIMATORS, Fit
from .fourier.conditions import WaveConditions
from .fourier.frequencies import Frequencies, highest_frequency, trusted_up_to
from .protocol import residuals_in_y
from .weighting import inverse_variance

_N_POINTS = 101
# The window's sd is this many sds of X, times n^(-1/5) as for any local mean. It is at least
# this fraction of the error's sd, under which a window sees no finer and is only noisier.
_WIDTH, _LEAST_WIDTH = 1.0, 0.6
# The window's transform is cut off after this many of its own sds.
_REACH = 3.2
# The band stops this many rows, or this fraction of them, short of each end, where too few
# residuals are left to tell their own variance.
_EDGE_ROWS, _EDGE_FRACTION = 10, 0.01
_MOST_FREQUENCIES = 64
# As a fraction of a well-filled window's. Dividing by less would make the misfit swing in a gap.
_LEAST_MASS = 0.1
_ROUNDING = 1e-12
# To first order, a fit to a few rows leaves no misfit at all at some x. This fraction of the
# variance before fitting stands for the higher orders, so that the band never pinches shut.
_SECOND_ORDER = 0.03
# With this many rows for each coefficient, their own residuals and the model count alike.
_HALF_TRUSTED = 30


class LocalMisfit(NamedTuple):
    """The mean of Y less the curve near each x, and the half-width of its band."""

    x: Array
    misfit: Array
    half_width: Array


def residuals(sample: Sample, estimate: Estimate, in_y: bool = False) -> tuple[Array, Array]:
    """Return each row's residual and its sd, as its estimator measures them, or else `in_y`."""
    measure = residuals_in_y if in_y else ESTIMATORS[estimate.method].residuals
    residual, variance = np.hstack(list(measure(sample, estimate.coef, estimate.scatter.unbiased)))
    return residual, np.sqrt(np.maximum(variance, 1e-30))  # An exact row still has rounding.


def local_misfit(
    sample: Sample, estimate: Estimate, fit: Fit | None, is_weighted: bool, confidence_level: float
) -> LocalMisfit:
    """Return the local mean residual of `estimate`. `fit` is its fit, if it was to these rows.

    A normal window about x is a sum of waves, so the window times the residual has a stand-in
    whose mean is zero under a true curve, as each wave's has. The plain residual's is not.
    """
    sample = ESTIMATORS[estimate.method].imputed(fit.sample if fit else sample, estimate).sample
    if is_weighted:  # The precise rows decide, as they did in the fit.
        sample = inverse_variance(sample)
    x, width, frequencies = _windows(sample)
    conditions = WaveConditions(sample, frequencies)
    observed = conditions.observe(estimate.coef)
    t = frequencies.values[:, None]
    transform = np.exp(-0.5 * (t * width) ** 2 + 1j * t * x) * np.where(t, 2, 1)
    windows = np.zeros((len(x), len(observed.moments)))
    windows[:, conditions.n_covariates :: conditions.n_copies] = pack(transform).T
    windows /= _mass(sample, frequencies, pack(transform).T)[:, None]

    jacobian = np.zeros((len(observed.moments), len(estimate.coef)))
    jacobian[:, conditions.free] = observed.jacobian
    if fit is None:
        totals = conditions.totals(observed.theta)
        covariance = sample.covariance(totals, observed.changes)
        covariance += jacobian @ estimate.covariance @ jacobian.T
        degrees = min(estimate.joint().degrees, sample.sampling.degrees_of_freedom(1))
    else:
        covariance, degrees = _after_fitting(sample, fit, conditions, jacobian, observed.changes)
        # Terms that were held back leave a misfit, which says nothing against the degree.
        held_back = jacobian @ (fit.unshrunk.coef - estimate.coef)
        covariance = covariance + np.outer(held_back, held_back)
    path = windows @ covariance_root(covariance)
    multiple = tube_multiple(confidence_level, max(degrees, 1), path, closed=False)
    misfit = windows @ observed.moments @ observed.theta
    return LocalMisfit(x, misfit, multiple * np.linalg.norm(path, axis=1) + _ROUNDING)


def _windows(sample: Sample) -> tuple[Array, float, Frequencies]:
    """Return the windows' centres and their sd, and frequencies that add up to them."""
    w = sample.units.standard_w(sample.raw.w)
    edge = max(_EDGE_FRACTION, min(_EDGE_ROWS / len(w), 0.05)) if sample.scatter is None else 0
    low, high, least, most = np.quantile(w, [edge, 1 - edge, edge / 10, 1 - edge / 10])
    spread = min(sample.x_sd, (high - low) / 3) or 1.0
    width = max(
        _WIDTH * spread * sample.sampling.n_readings**-0.2,
        _LEAST_WIDTH * np.sqrt(sample.error_variance),
    )
    width = _REACH / min(trusted_up_to(sample, _REACH / width), highest_frequency(sample))
    # Rows a whole period from x fall in its window too, so the period clears the data.
    step = max(2 * np.pi / (most - least + 5 * width), _REACH / width / _MOST_FREQUENCIES)
    count = max(int(_REACH / width / step), 1) + 1
    return np.linspace(low, high, _N_POINTS), width, Frequencies(step, tuple(range(count)), count)


def _mass(sample: Sample, frequencies: Frequencies, windows: Array) -> Array:
    """Return the mean weight in each window, held up where a gap in the readings empties it."""
    sums = np.zeros(())
    for rows in sample.blocks():
        waves = np.exp(1j * np.outer(frequencies.values, rows.w))
        sums = sums + pack(waves) @ (np.ones(len(rows)) if rows.mass is None else rows.mass)
    mass = windows @ sums / sample.size
    return np.maximum(mass, _LEAST_MASS * np.quantile(mass, 0.75))


def _after_fitting(
    sample: Sample, fit: Fit, conditions: WaveConditions, jacobian: Array, changes: Array
) -> tuple[Array, float]:
    """Return the covariance of the mean scores less what the fit took, and degrees of freedom."""
    estimate, linear, free = fit.estimate, fit.solution.linearisation, conditions.free
    changes, gain = changes - linear.shifts @ jacobian.T, linear.gain[free]
    blocks = [np.array([gain @ own.values, gain @ own.instruments]) for own in linear.scores()]
    of_the_fit = np.concatenate(blocks, axis=-1)
    residual, sd = residuals(sample, estimate, in_y=True)
    totals, modelled, start = Totals(sample.sampling), np.zeros(()), 0
    waves = conditions.scores(conditions.theta_of(estimate.coef))
    for (rows, scores), (_, instruments) in zip(waves, conditions.instruments(), strict=True):
        these = slice(start, start := start + len(rows))
        left, by_y = np.array([scores, instruments]) - jacobian[:, free] @ of_the_fit[..., these]
        totals.add(rows, left)
        if sample.sampling.n_clusters:  # The model is one of independent rows.
            continue
        # A score is its instrument times the residual, plus a correction that is free of Y. By
        # Stein's identity, their squares add.
        modelled = modelled + squares(by_y * sd[these], rows.counts)
        modelled += squares(left - by_y * residual[these], rows.counts)
        modelled += _SECOND_ORDER * squares(instruments * sd[these], rows.counts)
    covariance = sample.covariance(totals, changes)
    if sample.sampling.n_clusters:
        by_row = sample.covariance(totals, changes, by_design=False)
        return covariance + _SECOND_ORDER * by_row, estimate.degrees_of_freedom

    # A few residuals cannot tell their own variance, so the model's is used as well.
    noise = sample.law_noise(changes)
    modelled = modelled / sample.size**2 + noise.T @ noise
    own = sample.size / (sample.size + _HALF_TRUSTED * len(free))
    return own * covariance + (1 - own) * modelled, estimate.joint().degrees

"""Where a curve misfits: each row's residual, and their local mean with a simultaneous band."""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
from scipy import stats

from .._inference.intervals import tube_multiple
from .._kernels.algebra import covariance_root, squares, total, weighted
from .._kernels.ordering import at_even_ranks, is_constant, with_exact_ties
from .._kernels.waves import pack
from .._latent.anchors import Posteriors
from .._model.basis import NaturalSpline
from .._model.sample import Sample, Totals
from .._typing import Array
from .conditions import Frequencies, WaveConditions, highest_frequency, trusted_up_to
from .solution import Estimate, Fit, residuals_in_y
from .spline import SplineEstimate
from .spline_regression import Regression, Terms
from .weighting import inverse_variance, with_weights

_N_POINTS = 101
# The window's sd is this many sds of X, times n^(-1/5) as for any local mean. It is at least
# this fraction of the error's sd, under which a window sees no finer and is only noisier.
_WIDTH, _LEAST_WIDTH = 1.0, 0.6
# The window's transform must be known up to so many of its own sds, and is followed up to so many.
_REACH, _FULL_REACH = 3.2, 4.0
# Where readings are sparse a window widens, until it has this fraction of them, or two, in two sds.
_LEAST_HELD = 0.01
# In squared sds of the window: a ridge on the local slope, for where the readings are all the same.
_SLOPE_RIDGE = 0.01
# No row counts for more than so many of the median weight.
_HEAVIEST = 10
# The band stops this many rows, or this fraction of them, short of each end, where too few
# residuals are left to tell their own variance.
_EDGE_ROWS, _EDGE_FRACTION = 10, 0.01
_MOST_FREQUENCIES = 80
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


def local_misfit(
    sample: Sample, estimate: Estimate, fit: Fit | None, confidence_level: float
) -> LocalMisfit:
    """Return the local mean residual of `estimate`. `fit` is its fit, if it was to these rows.

    It is the height at x of a local line. The weights that give that are a sum of waves, so times
    the residual they have a corrected form, whose mean is zero under a true curve, as each wave's
    is. The plain residual's is not.
    """
    sample = estimate.imputed(fit.sample if fit else sample).sample
    if estimate.is_weighted:
        sample = _locally_weighted(sample)
    x, widths, is_near, frequencies = _windows(sample)
    if not is_near.all():  # Waves repeat, so a far row would fall in some window.
        sample = replace(
            sample, raw=replace(sample.raw, weights=weighted(1.0 * is_near, sample.raw.weights))
        )
    conditions = WaveConditions(sample, frequencies)
    observed = conditions.observe(estimate.coef)
    t, (level, tilt) = frequencies.values[:, None], _local_line(sample, x, widths)
    # The transform of (level + tilt z) φ(z) / width, where z is (W - x) / width.
    transform = (level + 1j * tilt * t * widths) * np.exp(-0.5 * (t * widths) ** 2 + 1j * t * x)
    transform *= np.where(t, 2, 1) * frequencies.step / (2 * np.pi)
    windows = np.zeros((len(x), len(observed.moments)))
    windows[:, conditions.n_covariates :: conditions.n_copies] = pack(transform).T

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


def spline_misfit(
    sample: Sample, estimate: SplineEstimate, is_own: bool, confidence_level: float
) -> LocalMisfit:
    """Return the local mean of a spline's residuals along W, where they need no correction.

    A fit shrinks the residuals of its own rows, so for those the band errs on the wide side.
    """
    posteriors = Posteriors.of(sample, estimate.law)
    sample = posteriors.sample.with_precision(None)
    x, widths, *_ = _windows(sample)
    level, tilt = _local_line(sample, x, widths)
    totals, jacobian = Totals(sample.sampling), np.zeros((len(x), len(estimate.coef)))
    for block in Regression(
        sample, Terms(posteriors, cast(NaturalSpline, sample.design.basis))
    ).blocks():
        terms = np.asarray(block.terms)
        z = (block.rows.w - x[:, None]) / widths[:, None]
        windows = (level[:, None] + tilt[:, None] * z) * stats.norm.pdf(z) / widths[:, None]
        totals.add(
            block.rows,
            weighted(windows * (block.rows.y - estimate.coef @ terms), block.rows.survey),
        )
        jacobian += weighted(windows, block.rows.population) @ terms.T / sample.size
    covariance = totals.covariance(np.zeros((len(sample.error.from_rows), len(x))), centred=False)
    if not is_own:
        covariance += jacobian @ estimate.covariance @ jacobian.T
    path, degrees = covariance_root(covariance), max(sample.sampling.degrees_of_freedom(1), 1)
    multiple = tube_multiple(confidence_level, degrees, path, closed=False)
    return LocalMisfit(x, totals.mean, multiple * np.linalg.norm(path, axis=1) + _ROUNDING)


def _locally_weighted(sample: Sample) -> Sample:
    """Return the sample with weights for precision, less their trend along x.

    Precise rows should count for more than their neighbours, but not reach into distant windows. A
    weight must not rest on its own reading, so all are raised to one power: the fraction of their
    ranks' variance that the readings leave unexplained.
    """
    weights, survey = inverse_variance(sample).raw.weights, sample.raw.survey
    if weights is None or is_constant(weights := weights if survey is None else weights / survey):
        return sample
    ranks, along = (
        stats.rankdata(with_exact_ties(one)) / len(one) for one in (weights, sample.raw.w)
    )
    powers = np.vander(along, 4)
    unexplained = np.var(ranks - powers @ np.linalg.lstsq(powers, ranks)[0]) / np.var(ranks)
    return with_weights(sample, np.minimum(weights, _HEAVIEST * np.median(weights)) ** unexplained)


def _windows(sample: Sample) -> tuple[Array, Array, Array, Frequencies]:
    """Return the windows' centres and sds, the rows in their reach, and their frequencies."""
    w = sample.units.standard_w(sample.raw.w)
    edge = max(_EDGE_FRACTION, min(_EDGE_ROWS / len(w), 0.05)) if sample.scatter is None else 0
    low, high = np.quantile(w, [edge, 1 - edge])
    spread = min(sample.true_x_sd, (high - low) / 3) or 1.0
    width = max(
        _WIDTH * spread * sample.n_readings**-0.2, _LEAST_WIDTH * sample.error_variance**0.5
    )
    highest = min(trusted_up_to(sample, _FULL_REACH / width), highest_frequency(sample))
    x, ladder = np.linspace(low, high, _N_POINTS), w[at_even_ranks(1000, w)]
    distances = np.sort(np.abs(ladder - x[:, None]))
    held = min(max(int(_LEAST_HELD * len(ladder)), 2), len(ladder))
    widths = np.maximum(distances[:, held - 1] / 2, max(width, _REACH / highest))
    # Rows a whole period from x fall in its window too, so the period clears those in reach.
    is_near = (w >= np.min(x - 5 * widths)) & (w <= np.max(x + 5 * widths))
    step = 2 * np.pi / (np.ptp(w[is_near]) + 5 * widths.max())
    count = int(np.clip(np.ceil(highest / step), 1, _MOST_FREQUENCIES))
    step = min(step, highest / count)
    widths = np.maximum(widths, _REACH / (count * step))
    return x, widths, is_near, Frequencies(step, tuple(range(count + 1)), count + 1)


def _local_line(sample: Sample, x: Array, widths: Array) -> tuple[Array, Array]:
    """Return a and b such that (a + b z) φ(z) / width are the weights of a local line's height.

    Unlike a local mean, that is not flattened at the ends or where the readings thin out.
    """
    sums = np.zeros(())
    for rows in sample.blocks(2048):
        z = (rows.w - x[:, None]) / widths[:, None]
        window = np.exp(-0.5 * z * z) / (np.sqrt(2 * np.pi) * widths[:, None])
        sums = sums + total(np.array([window, window * z, window * z * z]), rows.mass)
    zeroth, first, second = sums / sample.size
    second = second + _SLOPE_RIDGE * zeroth
    determinant = zeroth * second - first**2
    return second / determinant, -first / determinant


def _after_fitting(
    sample: Sample, fit: Fit, conditions: WaveConditions, jacobian: Array, changes: Array
) -> tuple[Array, float]:
    """Return the covariance of the mean scores less what the fit took, and degrees of freedom."""
    estimate, linear, free = fit.estimate, fit.solution.linearisation, conditions.free
    changes, bread = changes - linear.shifts @ jacobian.T, linear.bread[free]
    blocks = [np.array([bread @ own.values, bread @ own.instruments]) for own in linear.scores()]
    of_the_fit = np.concatenate(blocks, axis=-1)
    residual, sd = residuals_in_y(sample, estimate.coef, estimate.scatter.unbiased)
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

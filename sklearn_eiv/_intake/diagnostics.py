"""Warnings about data that are valid, but probably not what the user means."""

from itertools import combinations

import numpy as np
from scipy import special

from .._math.moments import MomentFit
from .._math.sample import Sample
from .._typing import Array
from .._warnings import ErrorTooLargeWarning, warn
from .scaling import Spread

# Patterns that hold in every row show in this many.
_ENOUGH_ROWS = 1000


def warn_error_too_large(
    error_variance: float, w_variance: float, largest: float, degree: int = 1
) -> None:
    """Say that the data cannot hold an error of the stated size."""
    warn(
        f"The stated error variance, {error_variance:.4g}, is too large for these data: W has "
        f"variance {w_variance:.4g}, and the largest error variance that fits is about "
        f"{largest:.4g} (sd {np.sqrt(largest):.4g}). The usual causes are a variance given as an "
        "sd, or a scaler upstream that shrank W but not its error."
        + (f" The conflict begins at degree {degree}; a lower one may do." if degree > 1 else ""),
        ErrorTooLargeWarning,
    )


def check_two_valued(w: Array, spread: Spread, name: str) -> bool:
    """Warn if W looks like an indicator, and return whether it does."""
    if not spread.sd or len(w) < 10 or count_distinct(w, 3) > 2:
        return False
    warn(
        f"Column {name!r} is taken as the noisy reading, but has only two distinct values. If it "
        "is an indicator, name the right column with noisy_feature; the default is the first."
    )
    return True


def check_scaler(w: Array, spread: Spread) -> None:
    """Warn if W has been through a scaler, which an error in absolute units has not."""
    n_rows = len(w)
    unbiased_sd = spread.sd * np.sqrt(n_rows / max(n_rows - 1, 1))
    standardised = abs(spread.mean) < 1e-6 and min(abs(spread.sd - 1), abs(unbiased_sd - 1)) < 1e-6
    if standardised or (spread.low == 0 and abs(spread.high - 1) < 1e-12):
        warn(
            f"W is exactly {'standardised' if standardised else 'scaled to [0, 1]'}, but its "
            "error is in absolute units, and a scaler does not rescale the error. State it with "
            "reliability=, or drop the scaler: the estimator scales its data inside."
        )


def check_outliers(w: Array, spread: Spread) -> None:
    """Warn if a few readings set the scale of W, which every method works at."""
    if spread.high - spread.low < 7 * spread.sd or not spread.sd:
        return
    low, high = np.quantile(_thinned(w), [0.1, 0.9])
    farthest = max(spread.low, spread.high, key=lambda end: abs(end - spread.mean))
    distance = abs(farthest - spread.mean)
    alone = distance > 4 * (high - low) and distance > spread.sd * np.sqrt(0.4 * len(w))
    if high > low and (alone or high - low < spread.sd / 10):
        warn(
            f"W has outlying values, such as {farthest:.4g}: its sd is {spread.sd:.4g}, but most "
            f"rows lie between {low:.6g} and {high:.6g}. Those few rows decide the result. Check "
            "them, or work in logs."
        )


def check_exact_columns(w: Array, z: Array, names: list[str]) -> None:
    """Warn of a covariate that is a polynomial in the readings."""
    w, z = _thinned(w), _thinned(z)
    degree = min(10, len(np.unique(w)) // 3)
    if degree < 1:
        return
    basis = np.linalg.qr(
        np.polynomial.chebyshev.chebvander((2 * (w - w.min()) / np.ptp(w)) - 1, degree)
    )[0]
    z = z - z.mean(axis=1, keepdims=True)
    for name, column, residual in zip(names, z, z - z @ basis @ basis.T, strict=True):
        if np.ptp(column) > 0 and np.abs(residual).max() < 1e-6 * np.ptp(column):
            warn(
                f"Column {name!r} is a power of W, or another function of it, so it is not exact: "
                "it shares W's error, uncorrected. Drop it, and any PolynomialFeatures step, and "
                "use degree= instead."
            )
            return


def check_bars(argument: str, sd: Array, readings: Array) -> None:
    """Warn of error bars that were computed from their own readings.

    Bars that follow the true value scatter about any smooth function of the reading, by about
    their slope times the error. Bars computed from the reading do not.
    """
    sd, readings = _thinned(sd), _thinned(readings)
    if len(sd) < 15 or np.ptp(sd) == 0 or np.ptp(readings) == 0:
        return
    order = np.argsort(readings)
    sd, readings = sd[order] / np.ptp(readings), readings[order] / np.ptp(readings)
    scatter = sd[1::2] - np.interp(readings[1::2], readings[::2], sd[::2])
    # Ranges between quantiles, so that a few wide bars do not decide.
    middle = slice(len(sd) // 10, -(len(sd) // 10))
    sd_range, range_of_readings = np.ptp(np.sort(sd)[middle]), np.ptp(readings[middle])
    expected = sd_range * min(np.median(sd), range_of_readings / 2.5)
    if np.sort(np.abs(scatter))[len(scatter) * 3 // 4] * range_of_readings < 0.17 * expected:
        warn(
            f"{argument} is all but a function of its own reading, like '15% of the value' or the "
            "root of a count. That biases the test and weighted fits. Where errors are "
            "proportional, work in logs; for counts, work in square roots."
        )


def check_replicates(readings: Array, names: list[str]) -> None:
    """Warn if two columns of readings differ in mean, by paired t tests at 1% in all."""
    pairs = list(combinations(range(readings.shape[1]), 2))
    for first, second in pairs:
        differences = readings[:, second] - readings[:, first]
        differences = differences[~np.isnan(differences)]
        if len(differences) < 3:
            continue
        shift, error = differences.mean(), differences.std(ddof=1) / np.sqrt(len(differences))
        if abs(shift) > error * -special.stdtrit(len(differences) - 1, 0.005 / len(pairs)):
            warn(
                f"Replicate columns differ in mean: {names[second]!r} minus {names[first]!r} "
                f"averages {shift:.4g} (standard error {error:.2g}). The shift is counted as "
                "error, never removed. If it is a known bias, subtract it first."
            )
            return


def count_distinct(w: Array, enough: int) -> int:
    """Return the number of distinct values, or any number from `enough` up if it is that many."""
    distinct = len(np.unique(w[: 2 * enough]))
    return distinct if distinct >= enough else len(np.unique(w))


def check_spread(sample: Sample, w: Spread) -> None:
    """Warn if W varies too little to deconvolve."""
    if w.sd == 0:
        warn("W is constant, so the estimate only shows the kernel. Check noisy_feature.")
    elif sample.error_variance >= 1:
        warn_error_too_large(sample.error_variance * w.sd**2, w.sd**2, w.sd**2)


def check_fit(sample: Sample, fit: MomentFit, degree: int) -> str | None:
    """Warn of what only the moments reveal. Return why the fit is degenerate, if it is."""
    if not _check_widest_bar(sample, degree) and (fit.tolerated or sample.error_variance >= 1):
        share, order = fit.tolerated or (1, 1)
        w_variance = sample.units.w_scale**2
        stated = sample.error_variance * w_variance
        warn_error_too_large(stated, w_variance, min(share * stated, w_variance), order)
    if fit.full_rank and fit.condition < 1e12 and len(sample) > len(fit.coef):
        return None
    distinct = count_distinct(sample.raw.w, degree + 1)
    if distinct == 1 and degree:
        cause = "W is constant, so no curve can be fitted. Check noisy_feature"
    elif len(sample) <= len(fit.coef):
        cause = (
            f"There are too few rows: {len(sample)} sample(s) for {len(fit.coef)} coefficients. "
            "Lower the degree, or use more rows"
        )
    elif distinct <= degree:
        cause = (
            f"W has only {distinct} distinct values, too few for degree {degree}. Lower the degree"
        )
    else:
        cause = (
            f"At degree {degree} the moments lose their digits. Lower the degree, and look for "
            "outlying values of W"
            + (" or covariates collinear with its powers" if len(sample.head.z) else "")
        )
    warn(f"{cause}. The fit is the smallest that matches, and its standard errors mean little.")
    return cause


def _check_widest_bar(sample: Sample, degree: int) -> bool:
    """Warn if one row's correction can swamp an unweighted fit, and return whether it can."""
    if np.ndim(sample.head.law.variance) == 0 or sample.raw.weights is not None or not degree:
        return False
    widest = max(rows.law.variance.max() for rows in sample.raw.blocks(2**16))
    share = widest / sample.units.w_scale**2
    if share < max(1, (0.02 * sample.size) ** (1 / degree), 10 * sample.error_variance):
        return False
    warn(
        f"The largest x_sd, {np.sqrt(widest):.4g}, exceeds the sd of W, so a few rows swamp the "
        "fit and its standard errors. Use weighting='inverse-variance', or drop those rows."
    )
    return True


def _thinned(values: Array) -> Array:
    return values[..., :: values.shape[-1] // _ENOUGH_ROWS + 1]

"""Looks for the patterns in data that betray a mistake. Each is cheap on clean data."""

from typing import Any

import numpy as np

from .._input.scaling import Spread
from .._kernels.algebra import leverages
from .._kernels.ordering import ROUNDING, count_distinct, glimpse, is_laid_out, ties
from .._typing import Array

# Patterns that hold in every row show in this many.
ENOUGH_ROWS = 1000
# Round numbers meet a round quartile or maximum by chance, but this many seldom do so about 0.
_MANY_VALUES = 25
# The quartiles' distance after RobustScaler, without and with unit_variance.
_SCALED_QUARTILES = (1.0, 1.3489795003921634)
# Outliers hold this fraction of the squared residuals, lie this many robust sds from the curve, and
# this many times as far as the next row. Student's t with 3 degrees of freedom seldom does that.
_OUTLIER_FRACTION, _OUTLIER_SDS, _OUTLIER_GAP = 0.6, 10, 4
# The most columns that are tried as products, and as their factors.
_MOST_FACTORS = 30


def scaled_by(w: Array, spread: Spread) -> str | None:
    """Return what one of scikit-learn's scalers has evidently done to the readings."""
    unbiased_sd = spread.sd * np.sqrt(len(w) / max(len(w) - 1, 1))
    unit_sd = min(abs(spread.sd - 1), abs(unbiased_sd - 1))
    if unit_sd < 1e-6 and abs(spread.mean) < 1e-6:
        found, is_sure = "standardised", True
    elif abs(spread.high - 1) < 3e-7 and min(abs(spread.low), abs(spread.low + 1)) < 3e-7:
        found, is_sure = f"scaled to [{round(spread.low)}, 1]", spread.low > -0.5
    elif unit_sd < 2e-7:
        found, is_sure = "scaled to an sd of 1", False
    elif abs(max(-spread.low, spread.high) - 1) < 1e-12:
        found, is_sure = "scaled to a largest size of 1", False
    elif _has_scaled_quartiles(w, spread):
        found, is_sure = "scaled by its quartiles", False
    else:
        return None
    values, counts = ties(np.sort(w))
    tenths, finer = (np.abs(k * values - np.rint(k * values)).max() < 1e-3 for k in (10, 300))
    by_chance = not is_sure and (tenths or (finer and (len(values) < _MANY_VALUES or np.median(w))))
    return None if by_chance or is_laid_out(values, counts) else found


def _has_scaled_quartiles(w: Array, spread: Spread) -> bool:
    some = np.sort(glimpse(w))
    places = (divmod(quartile * (len(some) - 1), 4) for quartile in (1, 3))
    low, high = (some[k] + part / 4 * (some[k + bool(part)] - some[k]) for k, part in places)
    if len(some) < len(w):  # All rows are looked at only if these few, or the signs, suggest it.
        centred = spread.low < 0 and np.count_nonzero(w < 0) == len(w) // 2
        if not centred and abs(high - low - 1) > 0.15:
            return False
        low, high = np.quantile(w, [0.25, 0.75])
    return any(abs(high - low - distance) < 1e-6 for distance in _SCALED_QUARTILES)


def bulk_beside_outliers(w: Array, spread: Spread) -> tuple[float, float] | None:
    """Return the range of most readings, if a few others set the scale that all methods use."""
    if spread.high - spread.low < 7 * spread.sd or not spread.sd:
        return None
    # One row far outside the bulk, with 40% of the sum of squares; or a bulk lost in the sd.
    distance = max(spread.mean - spread.low, spread.high - spread.mean)
    is_heavy = distance > spread.sd * np.sqrt(0.4 * len(w))
    if not is_heavy and np.ptp(np.quantile(glimpse(w), [0.2, 0.8])) > spread.sd / 10:
        return None
    low, high = np.quantile(w, [0.1, 0.9])
    alone = is_heavy and distance > 4 * (high - low)
    return (low, high) if high > low and (alone or high - low < spread.sd / 10) else None


def without_the_worst(residuals: Array, terms: Array) -> Array:
    """Return residuals from a fit without the worst row. Its own is scaled like the others."""
    others = np.arange(len(residuals)) != np.argmax(np.abs(residuals))
    inverse = np.linalg.pinv(terms[:, others].T)
    left = residuals - (inverse @ residuals[others]) @ terms
    left[~others] /= np.sqrt(1 + leverages(inverse, terms[:, ~others]))
    return left


def outlying_residuals(residuals: Array) -> Array:
    """Return the few rows that lie far beyond all others and hold most of the squares."""
    # Outliers drag the curve, and so move all the other residuals.
    distances = np.abs(residuals - np.median(residuals))
    (order,) = np.nonzero(
        distances >= np.quantile(distances, 0.9 - 2 / len(distances), method="lower")
    )
    order = order[np.argsort(-distances[order])][: len(distances) // 10 + 2]
    far = distances[order]
    apart = (far[:-1] > _OUTLIER_GAP * far[1:]) & (
        far[:-1] > _OUTLIER_SDS * 1.48 * np.median(distances)
    )
    decisive = np.cumsum(far[:-1] ** 2) > _OUTLIER_FRACTION * (distances @ distances)
    return order[: np.flatnonzero(apart & decisive).max(initial=-1) + 1]


def function_of(w: Array, z: Array, error_sd: float) -> int | None:
    """Return a covariate that follows the readings more closely than their error would let it."""
    values, first, place = np.unique(w, return_index=True, return_inverse=True)
    degree = min(10, len(values) // 3)
    if degree < 1:
        return None
    basis = np.linalg.qr(np.polynomial.chebyshev.chebvander(_unit_range(w), degree))[0]
    z, sizes = z - z.mean(axis=1, keepdims=True), np.abs(z).max(axis=1)
    spans = np.ptp(z, axis=1)
    spans[spans <= ROUNDING * sizes] = 0
    found = np.abs(z - z @ basis @ basis.T).max(axis=1) < _tolerance(w, error_sd) * spans
    for column in np.flatnonzero(found):  # A polynomial can step between groups that lie far apart.
        found[column] = count_distinct(z[column], degree + 1) > degree

    # A log, a hinge or a threshold keeps the order even of readings that the error has shuffled.
    rounding, steps = ROUNDING * sizes[:, None], np.diff(z[:, first], axis=1)
    steps[np.abs(steps) <= rounding] = 0
    ordered = ((steps >= 0).all(axis=1) | (steps <= 0).all(axis=1)) & (spans > 0)
    if ordered.any():
        middles, after = (values[1:] + values[:-1]) / 2, np.arange(1, len(values))
        below, above = (np.searchsorted(values, middles + side * error_sd / 2) for side in (-1, 1))
        close_pairs = (steps != 0) @ np.minimum(after - below, above - after)
        has_one_value = (np.abs(z - z[:, first[place]]) <= rounding).all(axis=1)
        found |= ordered & (close_pairs >= 12) & has_one_value
    return int(np.argmax(found)) if found.any() else None


def product_with(w: Array, z: Array, error_sd: float) -> int | None:
    """Return a covariate that is another times the readings or their square, however centred."""
    rounding = ROUNDING * np.abs(z).max(axis=1, keepdims=True)
    varied = np.count_nonzero(np.diff(np.sort(z, axis=1), axis=1) > rounding, axis=1)
    suspects = np.flatnonzero(varied > 6)[-_MOST_FACTORS:]
    if not len(suspects) or len(w) < 20 or not np.ptp(w):
        return None
    others = np.flatnonzero(varied)[:_MOST_FACTORS]
    # The group that a column marks need not have a column of its own.
    marks = z[suspects][~z[suspects].all(axis=1)] != 0
    factors, targets = _unit_range(np.vstack([z[others], marks])), _unit_range(z[suspects]).T
    tolerance, powers = _tolerance(w, error_sd), np.vander(_unit_range(w), 3, increasing=True)

    def fit(chosen: Any, rows: slice) -> tuple[Array, Array]:
        products = factors[chosen, rows, None] * powers[rows]
        terms = np.concatenate(np.broadcast_arrays(powers[rows], products), axis=-1)
        coef = np.linalg.pinv(terms) @ targets[rows]
        return np.abs(targets[rows] - terms @ coef).max(axis=-2) < tolerance, coef

    # A few rows rule out nearly every factor.
    possible = fit(slice(None), slice(None, None, len(w) // 16))[0]
    possible[: len(others)] &= others[:, None] != suspects
    for factor in np.flatnonzero(possible.any(axis=1)):
        fits, coef = fit(factor, slice(None))
        found = fits & (np.abs(coef[[1, 2, 4, 5]]).max(axis=0) > max(30 * tolerance, 1e-4))
        if found.any():
            return int(suspects[np.argmax(found)])
    return None


def _tolerance(w: Array, error_sd: float) -> float:
    """Return how far, as a fraction of its range, a column made from W may have been rounded."""
    return float(np.clip(0.03 * error_sd / np.ptp(w), 1e-6, 3e-3)) if len(w) >= 20 else 1e-6


def _unit_range(values: Array) -> Array:
    low, high = values.min(axis=-1, keepdims=True), values.max(axis=-1, keepdims=True)
    return 2 * (values - low) / np.where(high > low, high - low, 1) - 1

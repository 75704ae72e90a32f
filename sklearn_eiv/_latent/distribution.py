"""The distribution of the true x, given a row's covariates and bars. It needs no bandwidth.

X is a trend, plus a spread times a remainder that belongs to one of many narrow classes. The
spline, regression calibration, the density and the test's resamples fit it to the readings alone.
The likelihoods start from that fit, and fit the classes' weights again with Y.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from .._errors.law import ErrorLaw
from .._kernels.algebra import weighted
from .._kernels.ordering import quantiles
from .._kernels.resources import even_places
from .._model.rows import Rows
from .._model.sample import Sample
from .._typing import Array, Values
from .family import NORMAL_SD, OVERLAP, STEP, Family, place
from .log_density import PENALTIES, DensityFit, NoisyRows, fit_log_density
from .posterior import POSTERIOR_BLOCK, Posterior, Readings, normalised, rounding_of
from .trend import RelativeSpread, Remainders, Trend, fit_spreads, spread_at


class Position(NamedTuple):
    """All that the law of X takes from some rows."""

    trend: Array
    spread: Values
    factor: Values = 1.0  # of each row's error


@dataclass(frozen=True)
class LatentLaw:
    """X as a `trend` plus a spread times a remainder, whose weights may tilt with the trend."""

    trend: Trend
    spreads: tuple[RelativeSpread, ...]
    is_shifted: bool  # If not, X is the remainder itself, and keeps its bounds in every row.
    centres: Array  # of the remainder's classes
    log_weights: Array  # what a unit of each feature adds to them: (features, classes)
    usual_trends: Array  # The tilt stops changing beyond these.
    rounding: tuple[float, int] = (0.0, 1)  # of the readings

    @property
    def sds(self) -> Array:
        """Those of the classes."""
        return OVERLAP * np.gradient(self.centres)

    def position(self, rows: Rows) -> Position:
        """Return the rows' trends and spreads."""
        trend = self.trend(rows)
        return Position(trend, spread_at(self.spreads, trend, self.trend.log_bars(rows)))

    def features(self, position: Position, z: Array | None = None) -> Array:
        """Return what tilts the weights: (features, rows), or one column if nothing does.

        They are the leading ones of 1, the trend, the spread's log, and a likelihood's covariates.
        """
        if len(self.log_weights) == 1:
            return np.ones((1, 1))
        features = np.ones((len(self.log_weights), len(position.trend)))
        features[1] = position.trend.clip(*self.usual_trends)
        features[2:3] = np.log(position.spread)
        if len(features) > 3:
            features[3:] = z
        return features

    def log_prior(self, position: Position) -> Array:
        """Return the log weight of each class, up to a constant in each row."""
        return self.log_weights.T @ self.features(position)

    def readings(self, w: Array, law: ErrorLaw, position: Position) -> Readings:
        """Return these readings, among the classes."""
        location = position.trend if self.is_shifted else 0.0
        return Readings(w, law, location, position.spread, position.factor, self.rounding)

    def posterior(self, rows: Rows, position: Position | None = None) -> Posterior:
        """Return the law of each row's X, given its W, its covariates and its bars."""
        position = position or self.position(rows)
        given = self.readings(rows.w, rows.law, position).in_classes(self.centres, self.sds)
        _, chances = normalised(given.log_density + self.log_prior(position))
        return Posterior(rows.w, chances, given.shifts, given.variances)

    def posteriors(self, rows: Rows) -> Iterator[tuple[slice, Posterior]]:
        """Yield the same for many rows, in blocks, each after its place."""
        trend, spread, _ = self.position(rows)
        for own in even_places(len(rows), POSTERIOR_BLOCK):
            part = Position(trend[own], spread[own] if isinstance(spread, np.ndarray) else spread)
            yield own, self.posterior(rows.take(own), part)

    def quantiles(self, rows: Rows, probabilities: Array) -> Array:
        """Return those of each row's X - W: (probabilities, rows)."""
        position = self.position(rows)
        readings = self.readings(rows.w, rows.law, position)
        _, weights = normalised(self.log_prior(position))
        return readings.quantiles(self.centres, self.sds, weights, probabilities)

    @property
    def remainder_sd(self) -> float:
        """That of a row whose trend is zero, from its middle 80%."""
        cumulative = normalised(self.log_weights[0])[1].cumsum()
        ends = np.interp([0.1, 0.9], cumulative, self.centres)
        return float(np.hypot(NORMAL_SD * np.ptp(ends), np.interp(0.5, cumulative, self.sds)))


# --------------------------------------------------------------------------------------------------
# The fit to the readings.

_USUAL_TRENDS = (0.005, 0.995)
# Where the trend leaves less of W than this sd, classes that stand still cannot resolve a row's X.
_LEAST_UNSHIFTED = 0.25
# So few readings show no edge that would need two classes to a knot.
_FEW_ROWS = 600


class LawFit(NamedTuple):
    """A fitted law, with the parts that know how sure it is."""

    law: LatentLaw
    density: DensityFit
    trend_level: Array  # the mean of the trend's errors
    deficit: float  # that of the remainders

    @classmethod
    def of(cls, sample: Sample, **options: Any) -> Self:
        """Fit it to a sample."""
        options.setdefault("per_knot", 1 + (sample.n_readings > _FEW_ROWS))
        return cls.of_rows(sample, sample.n_readings, step=sample.lattice, **options)

    @classmethod
    def of_rows(
        cls,
        source: Sample | Rows,
        size: float,
        *,
        step: float = 0.0,
        by_y_sd: bool = False,
        penalties: Sequence[float] = PENALTIES,
        per_knot: int = 2,
        support: tuple[float, float] | None = None,
    ) -> Self:
        """Fit it to rows that are worth `size` independent readings.

        A trend may shift the whole law, or only tilt it within fixed bounds, as when a covariate is
        itself a noisy function of x. Akaike's criterion decides, unless the `support` is known.
        """
        trend, seen = Trend.fit(source, size, by_y_sd)
        spreads, usual = fit_spreads(seen, size), quantiles(seen.trend, _USUAL_TRENDS, seen.weights)
        rounding = rounding_of(
            step, float(quantiles(seen.error_sd, 0.1, seen.weights)) if step else 0
        )
        shifted = LatentLaw(trend, spreads, True, np.empty(0), np.empty(0), usual, rounding)
        cells = Cells.of(source, seen, spread_at(spreads, seen.trend, seen.log_bars), size)
        unshifted = replace(shifted, spreads=(), is_shifted=False)
        of_trend = seen.mean_errors, seen.deficit(size)
        if support:
            return cls(*cells.fit(unshifted, penalties, per_knot, support), *of_trend)
        best = cls(*cells.fit(shifted, penalties, per_knot), *of_trend)
        # To a normal law the two are the same.
        if not cells.may_be_unshifted or best.density.may_be_normal:
            return best
        other = cls(*cells.fit(unshifted, penalties, per_knot), *of_trend)
        return max(best, other, key=lambda fit: fit.density.akaike)


# Rows are merged if they agree within these: in their remainders, as a fraction of their error or
# of the classes' step; in the logs of their errors and spreads; and in their trends.
_SAME_REMAINDER, _SAME_LOG, _SAME_TREND = 0.4, 0.25, 0.25
# On the axis: an error under this is as good as none.
_NO_ERROR = STEP / 32
# Cells are of one width out to about so many units, or the correction would be biased.
_EVEN = 4
_WEAK_TREND = 0.5  # its range, in units


@dataclass(frozen=True)
class Cells:
    """Rows that are all but alike, merged at their means. One of each gives the error's shape."""

    members: Rows
    remainder: Array  # of W
    error_sd: Array
    position: Position
    counts: Array
    weights: Array  # less than the counts, where the bars are too wide to describe the sample

    @classmethod
    def of(cls, source: Sample | Rows, seen: Remainders, spread: Values, size: float) -> Self:
        """Merge them. Sheppard's correction takes the variance that is lost from their error."""
        values, errors = seen.values / spread, seen.error_sd / spread
        centre, unit = _centre_and_unit(values, errors, seen.weights)
        of_error = np.rint(np.log(np.minimum(errors / unit, 1e6) + _NO_ERROR) / _SAME_LOG)
        width = _SAME_REMAINDER * np.clip(np.exp(of_error * _SAME_LOG), STEP / 2, NORMAL_SD)
        cell = numbered(
            np.rint(_EVEN * place((values - centre) / (_EVEN * unit)) / width),
            of_error,
            np.rint(seen.trend / _SAME_TREND),
            np.rint(np.log(spread) / _SAME_LOG),
        )
        mass = weighted(seen.left, seen.population)
        counts = np.bincount(cell, mass)

        def mean(values: Values) -> Array:
            return np.bincount(cell, mass * values) / counts

        remainder, scale = mean(values), mean(spread)
        error_sd = np.sqrt(np.maximum(mean(errors**2 - (values - remainder[cell]) ** 2), 0))
        members = source.take(_nearest(cell, np.abs(values - remainder[cell] - 1e-6 * unit)))
        own_sd = np.sqrt(members.law.variance_at(members.w))
        factor = np.where(own_sd > 0, error_sd * scale / np.maximum(own_sd, 1e-150), 1)
        n_rows = len(cell) if seen.population is None else seen.population.sum()
        return cls(
            members,
            remainder * scale,
            error_sd * scale,
            Position(mean(seen.trend), scale, factor),
            counts * size / n_rows,
            np.bincount(cell, weighted(seen.left, seen.weights)) * size / n_rows,
        )

    @property
    def may_be_unshifted(self) -> bool:
        """Whether the trends differ, and leave enough of W."""
        variance = np.average(self.remainder**2, weights=self.weights)
        return bool(np.ptp(self.position.trend) > _SAME_TREND and variance > _LEAST_UNSHIFTED**2)

    def fit(
        self,
        law: LatentLaw,
        penalties: Sequence[float],
        per_knot: int,
        support: tuple[float, float] | None = None,
    ) -> tuple[LatentLaw, DensityFit]:
        """Give the law its classes, and fit their weights."""
        trend, spread, factor = self.position
        scale = spread if law.is_shifted else 1.0
        residual = self.remainder if law.is_shifted else self.remainder + trend
        centre, unit = _centre_and_unit(residual / scale, self.error_sd / scale, self.weights)
        # A bar that is k times too wide has a relevance of k⁻⁴, and a reading k times too far.
        places = place((residual / scale - centre) / unit * (self.weights / self.counts) ** 0.25)
        # A weak trend that shifts the law need not tilt it too.
        is_tilted = np.ptp(law.usual_trends) > (_WEAK_TREND * unit if law.is_shifted else 1e-9)
        n_features = 2 if any(one.logs.any() for one in law.spreads) else int(is_tilted)
        family = Family.covering(places.min(), places.max(), per_knot, n_features)
        law = replace(law, centres=centre + unit * family.centres)
        law = replace(law, log_weights=family.log_weights(np.zeros(len(family))))

        w = self.members.w
        readings = Readings(w, self.members.law, w - residual, scale, factor, law.rounding)
        log_totals, likelihood = normalised(readings.in_classes(law.centres, law.sds).log_density)
        # One more row, exact and spread as the readings are, keeps the law from collapsing.
        exact = np.exp(-np.abs(place(family.centres)[:, None] - places) / STEP) @ self.weights
        exact, start = exact / exact.sum(), family.nearest(exact + 1e-300)
        if support:
            inside = _inside(law.centres, support)
            family, exact = replace(family, offset=family.offset + np.log(inside)), exact * inside
        features = np.broadcast_to(law.features(self.position), (len(law.log_weights), len(w)))
        rows = NoisyRows(family, likelihood, self.counts, features, exact)
        fit = fit_log_density(rows, start, penalties)
        fit = fit._replace(log_likelihood=fit.log_likelihood + float(log_totals @ self.counts))
        return replace(law, log_weights=family.log_weights(fit.coef)), fit


def _inside(centres: Array, support: tuple[float, float]) -> Array:
    """Return about the fraction of each class that lies within the support."""
    edges = np.interp(support, centres, np.arange(len(centres)))
    below, above = np.clip(edges[:, None] - np.arange(len(centres)) + 0.5, 0, 1)
    return np.maximum(above - below, 1e-100)


def numbered(*coordinates: Values) -> Array:
    """Return the number of each row's cell, among those that hold any. These are whole numbers."""
    number: Values = 0.0
    for one in coordinates:
        least = np.min(one)
        number = number * (np.max(one) - least + 1) + (one - least)
    cells = np.asarray(number).astype(np.intp)
    if cells.max() > 16 * len(cells):
        return np.unique(cells, return_inverse=True)[1]
    return (np.cumsum(np.bincount(cells) > 0) - 1)[cells]


def _centre_and_unit(values: Array, errors: Array, weights: Array | None) -> tuple[float, float]:
    """Return the median and the range of the middle 80%, or two of the usual errors if more."""
    low, centre, high = quantiles(values, [0.1, 0.5, 0.9], weights)
    return centre, max(high - low, 2 * float(quantiles(errors, 0.5, weights)), 1e-12)


def _nearest(cell: Array, distances: Array) -> Array:
    """Return the row of each cell that has the least distance."""
    least, rows = np.full(cell.max() + 1, np.inf), np.empty(cell.max() + 1, np.intp)
    np.minimum.at(least, cell, distances)
    (found,) = (distances == least[cell]).nonzero()
    rows[cell[found]] = found
    return rows

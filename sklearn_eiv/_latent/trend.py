"""The mean and the spread of X, given what is known exactly of a row: its covariates and its bars.

A bar that gives a row its weight must be among those, or the weights would pick rows by their x.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from .._kernels.algebra import covariance_root, leverages, squares, total, weighted
from .._kernels.ordering import is_constant, quantiles
from .._kernels.smoothing import PenalisedFit, PenalisedSquares
from .._model.rows import Rows, product
from .._model.sample import Sample
from .._typing import Array, Values

# A bar is held between these quantiles, so that no odd one is extrapolated to.
_USUAL_BARS = (0.001, 0.999)
# Bars under this fraction of their mean are all about as good as none.
_SMALL_BAR = 0.05
# The trend may bend about these quantiles of an index, which is scaled to have them 4 apart, as a
# standard normal does. Even an index with no slope can then follow a U.
_BENDS, _BEND_RANGE = (0.02, 0.2, 0.5, 0.8, 0.98), 4
# W has variance 1. With no ridge, rounding would choose between bends and many covariates.
_ROUNDING, _LEAST_RIDGE = 1e-9, 1e-3


def trend_weights(rows: Rows) -> Array | None:
    """Return each row's weight in the population, lowered where its bar is too wide to help."""
    return product(rows.population, rows.relevance)


def joined(parts: Iterable[Array | None]) -> Array | None:
    """Return the blocks' weights as one array, where None stands for ones."""
    found = [part for part in parts if part is not None]
    return np.concatenate(found) if found else None


@dataclass(frozen=True)
class LogBar:
    """About the log of a row's bar in x or in y, held within the usual ones."""

    is_of_y: bool
    low: float
    high: float
    unit: float

    @classmethod
    def fit(cls, source: Sample | Rows, is_of_y: bool, weights: Array | None) -> Self | None:
        """Return it, unless the rows have one bar."""
        bars = np.hstack([_bars(rows, is_of_y) for rows in source.blocks()])
        if is_constant(bars) or is_constant(ends := quantiles(bars, _USUAL_BARS, weights)):
            return None
        low, high = ends.tolist()
        return cls(
            is_of_y,
            low,
            high,
            max(low, _SMALL_BAR * float(np.average(bars.clip(low, high), weights=weights))),
        )

    def __call__(self, rows: Rows) -> Array:
        above = np.clip(_bars(rows, self.is_of_y), self.low, self.high) - self.low
        return np.broadcast_to(np.log1p(above / self.unit), len(rows))


def _bars(rows: Rows, is_of_y: bool) -> Values:
    return np.sqrt(rows.y_variance if is_of_y else rows.law.variance)


class Remainders(NamedTuple):
    """What the trend makes of the rows that it was fitted to."""

    trend: Array
    values: Array  # studentised: over the root of `left`
    left: Array  # one less the leverage: the fraction of the row that the trend leaves
    error_sd: Array
    log_bars: Array
    population: Array | None
    weights: Array | None  # `trend_weights`
    mean_errors: Array  # of the trend, over the rows

    def deficit(self, size: float) -> float:
        """Return by how many standard errors their squares fall short of the error's variance."""
        deficits = self.error_sd**2 - self.values**2
        mean = np.average(deficits, weights=self.weights)
        variance = np.average((deficits - mean) ** 2, weights=self.weights) / size
        return float(mean / np.sqrt(variance + 1e-300))


@dataclass(frozen=True)
class Trend:
    """The regression of W on the covariates and the bars' logs, with bends in some indices."""

    bars: tuple[LogBar, ...]
    indices: Array = field(default_factory=lambda: np.empty(0))  # (indices, linear predictors)
    bends: Array = field(default_factory=lambda: np.empty(0))  # (indices, their values at bends)
    coef: Array = field(default_factory=lambda: np.empty(0))
    root: Array = field(default_factory=lambda: np.empty(0))  # of the covariance of `coef`

    @classmethod
    def fit(cls, source: Sample | Rows, size: float, by_y_sd: bool) -> tuple[Trend, Remainders]:
        """Fit it to rows that are worth `size` independent readings: straight, and then bent."""
        weights = joined(map(trend_weights, source.blocks()))
        bars = (LogBar.fit(source, is_of_y, weights) for is_of_y in (False, True)[: 1 + by_y_sd])
        trend = cls(tuple(filter(None, bars)))
        fit, variance = trend._least_squares(source, size)
        if len(fit.coef) > 1:
            trend = trend._with_bends(source, fit.coef, weights)
            fit, variance = trend._least_squares(source, size)
        return replace(trend, coef=fit.coef)._with_remainders(source, size, fit, variance, weights)

    def __call__(self, rows: Rows) -> Array:
        return self.coef @ self._predictors(rows)

    def log_bars(self, rows: Rows) -> Array:
        """Return those of the predictors: (bars, rows)."""
        return np.reshape([bar(rows) for bar in self.bars], (len(self.bars), len(rows)))

    def errors(self, rows: Rows) -> Array:
        """Return the trend's independent errors, each of one standard error: (errors, rows)."""
        return self.root.T @ self._predictors(rows)

    def _with_bends(self, source: Sample | Rows, coef: Array, weights: Array | None) -> Trend:
        """Let it bend in each bar, and in the straight trend unless that is one bar."""
        indices = np.vstack([coef, np.eye(len(coef))[len(coef) - len(self.bars) :]])
        indices = indices[len(self.bars) == 1 and len(coef) == 2 :]
        values = np.hstack([indices @ self._predictors(rows) for rows in source.blocks()])
        bends = np.array([quantiles(one, _BENDS, weights) for one in values])
        varies = (ranges := np.ptp(bends, axis=1)) > _ROUNDING
        scales = _BEND_RANGE / ranges[varies, None]
        return replace(self, indices=scales * indices[varies], bends=scales * bends[varies])

    def _least_squares(self, source: Sample | Rows, size: float) -> tuple[PenalisedFit, float]:
        """Return the fit with the likeliest ridge on the bends, and the variance about it."""
        stacks = (
            (np.vstack([self._predictors(r), r.w]), trend_weights(r)) for r in source.blocks()
        )
        sums = sum((squares(*stack) for stack in stacks), np.zeros(()))
        n_terms, n_linear = len(sums) - 1, len(sums) - 1 - self.bends.size
        is_bend, mass = np.arange(n_terms) >= n_linear, sums[0, 0]
        problem = PenalisedSquares.of([covariance_root(sums)], is_bend, np.zeros(n_terms), mass)
        n_residuals = max(size - n_linear, 1)
        penalty = max(problem.most_likely(n_residuals) if self.bends.size else 0, _LEAST_RIDGE)
        variance = float(problem.penalised_squares(np.array(penalty))) / mass * size / n_residuals
        return problem.solve(penalty), variance

    def _with_remainders(
        self,
        source: Sample | Rows,
        size: float,
        fit: PenalisedFit,
        variance: float,
        weights: Array | None,
    ) -> tuple[Trend, Remainders]:
        """Add the sandwich, in which a row's squared error is r² + h times the usual one."""
        seen, start = np.empty((4 + len(self.bars), len(source))), 0
        meat, sums = np.zeros(()), np.zeros(())
        for rows in source.blocks():
            predictors, own = self._predictors(rows), trend_weights(rows)
            trend, each = self.coef @ predictors, product(rows.survey, rows.relevance)
            leverage = leverages(fit.whitener, predictors, each)
            squared = weighted((rows.w - trend) ** 2 + leverage * variance, rows.relevance)
            meat = meat + squares(predictors, weighted(squared, own))
            sums = sums + total(predictors, own)
            left = np.maximum(1 - leverage, 1e-9)
            error_sd = np.broadcast_to(np.sqrt(rows.law.variance_at(rows.w)), len(rows))
            values = (rows.w - trend) / np.sqrt(left)
            seen[:, start : (start := start + len(rows))] = (
                trend,
                values,
                left,
                error_sd,
                *self.log_bars(rows),
            )
        population = joined(rows.population for rows in source.blocks())
        meat = meat + variance * np.diag(fit.penalties * (fit.penalties > fit.penalties[0]))
        # A direction that the ridge holds still is no error.
        held, directions = np.linalg.eigh(fit.whitener.T * fit.penalties @ fit.whitener)
        root = fit.whitener @ directions[:, held < 0.98]
        root = root @ covariance_root(root.T @ meat @ root)
        root *= np.sqrt((seen.shape[1] if population is None else population.sum()) / size)
        (trend, values, left, error_sd), level = seen[:4], sums @ root / sums[0]
        remainders = Remainders(trend, values, left, error_sd, seen[4:], population, weights, level)
        return replace(self, root=root), remainders

    def _predictors(self, rows: Rows) -> Array:
        linear = np.vstack([np.ones(len(rows)), rows.z, self.log_bars(rows)])
        if not self.bends.size:
            return linear
        # Hyperbolas, which are straight far from their bend.
        beyond = (self.indices @ linear)[:, None] - self.bends[..., None]
        hyperbolas = np.sqrt(beyond**2 + (_BEND_RANGE / len(_BENDS)) ** 2)
        return np.vstack([linear, hyperbolas.reshape(-1, len(rows))])


_BINS, _ROUNDS = 8, 4
_LEAST_ERROR = 1e-12  # W has variance 1.


@dataclass(frozen=True)
class RelativeSpread:
    """A factor of the sd of X about its trend. Its log is linear between knots in some index."""

    knots: Array
    logs: Array

    @classmethod
    def fit(cls, index: Array, excess: Array, weights: Array | None, size: float) -> Self:
        """Smooth the `excess` of each squared remainder over the error's variance."""
        n_knots, reach = (
            int(np.clip(1.3 * size**0.22, 3, 13)),
            -special.ndtri(min(0.3 / size**0.5, 0.3)),
        )
        levels = special.ndtr(np.linspace(-reach, reach, n_knots))
        knots = np.unique(quantiles(index, levels, weights).round(9))
        # The rows are summed in narrow bins.
        numbers = np.arange(len(knots))
        bins = np.rint(np.interp(index, knots, numbers * _BINS)).astype(np.intp)
        places = np.arange(numbers[-1] * _BINS + 1) / _BINS
        mass, sums, squared = (
            np.bincount(bins, one, len(places))
            for one in (weights, weighted(excess, weights), weighted(excess**2, weights))
        )
        hats = np.maximum(1 - np.abs(places - numbers[:, None]), 0)
        # A quantile may fall between two groups, where no row has a spread.
        numbers = numbers[hats @ mass > 1e-4 * mass.sum()]
        means = hats[numbers] / (hats[numbers] @ mass)[:, None]
        logs = np.zeros(len(numbers))
        for turn in range(_ROUNDS):  # Until the mean ratio to the fit is 1 about each knot.
            fitted = np.exp(np.interp(places, numbers, logs))
            ratios = means @ (sums / fitted)
            # Squares vary by at least their mean, even where a handful of them do not show it.
            variances = np.maximum(means @ (squared / fitted**2) - ratios**2, ratios**2)
            errors = np.sqrt(
                variances * mass.sum() / (hats[numbers] @ mass * size)
            ) + _LEAST_ERROR * np.exp(-logs)
            # A variance cannot be told from zero within its standard error.
            ratios = np.hypot(np.maximum(ratios, 0), errors)
            logs += np.log(ratios)
            if turn == 0:
                precisions = (ratios / errors) ** 2
                chi_square = precisions @ (logs - np.average(logs, weights=precisions)) ** 2
                # James and Stein's factor leaves no difference that chance explains.
                if (kept := 1 - len(logs) / max(chi_square, 1e-300)) <= 0:
                    return cls(knots[:1], np.zeros(1))
        return cls(
            knots[numbers], kept * (logs - np.average(logs, weights=hats[numbers] @ mass)) / 2
        )

    def __call__(self, index: Array) -> Values:
        return np.exp(np.interp(index, self.knots, self.logs)) if self.logs.any() else 1.0


def fit_spreads(seen: Remainders, size: float) -> tuple[RelativeSpread, ...]:
    """Return a factor in the trend, and then one in each bar for what those before it leave."""
    excess, factors = seen.values**2 - seen.error_sd**2, []
    for index in (seen.trend, *seen.log_bars):
        factors.append(RelativeSpread.fit(index, excess, seen.weights, size))
        excess = excess / factors[-1](index) ** 2
    return tuple(factors)


def spread_at(factors: Sequence[RelativeSpread], trend: Array, log_bars: Array) -> Values:
    """Return their product."""
    spread: Values = 1.0
    for factor, index in zip(factors, (trend, *log_bars), strict=False):
        spread = spread * factor(index)
    return spread

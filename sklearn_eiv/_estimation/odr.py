"""Orthogonal distance regression: the least χ², with its scatter, its scores and its bias."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from .._inference.intervals import Scatter
from .._inference.linearisation import Hat, Linearisation, PopulationMean, Scores, ScoreSums
from .._kernels.algebra import inverse_within, squares, total, weighted
from .._model.rows import Rows, product
from .._model.sample import Sample
from .._model.support import Feature, Support, Trait
from .._typing import Array, Index
from .._warnings import METHOD, Diagnostic
from .corrected_score import LeastSquares
from .distance import Distances, Tangent, adjusted_values, nearest_points, with_v
from .least_distance import (
    Descent,
    State,
    at_the_readings,
    chi_square_of,
    typical_variance,
    under_variations,
)
from .solution import Estimate, Fit, Method, Options, Solution
from .weighting import at_adjusted_points

# Of the factor of relative bars, so that points exactly on a curve keep the variance of rounding.
_LEAST_FACTOR = 1e-9
# In standard errors: the bias that is warned of.
_LARGEST_BIAS = 0.5


@dataclass(frozen=True, kw_only=True)
class DistanceEstimate(Estimate):
    """An estimate that measures each row from its nearest point. χ² takes the bars as stated."""

    chi_square: float  # the least, with any stated scatter
    reduced_chi_square: float
    bar_scale: float | None = None

    @property
    def measures(self) -> dict[str, float]:
        measures = {"chi_square": self.chi_square, "reduced_chi_square": self.reduced_chi_square}
        return measures if self.bar_scale is None else measures | {"bar_scale": self.bar_scale}

    def residuals(self, sample: Sample) -> tuple[Array, Array]:
        def of_block(rows: Rows) -> list[Array]:
            distances = Distances.of(rows, sample.design, self.coef, self.scatter.unbiased)
            tangent, _ = distances.nearest(rows.w)
            return [tangent.residual, tangent.variance * ~distances.are_out_of_reach(tangent)]

        residual, variance = sample.by_row(of_block)
        return residual, np.sqrt(variance)


@dataclass(frozen=True, kw_only=True)
class DistanceSolution(Solution):
    """A solution, with the minimum that gave it."""

    minimum: Minimum
    least: float  # χ², with the stated bars and any stated scatter

    @property
    def working_scatter(self) -> float:
        # The weights rest on the estimate, so one of zero trusts the precise rows too much.
        return self.scatter.variance if self.scatter.is_mean_square else self.scatter.expected

    @property
    def is_sound(self) -> bool:
        """Whether the search converged, and the curve bends too little within the bars to harm."""
        return self.converged and not self.minimum.bias > _LARGEST_BIAS

    def estimate(self, **common: Any) -> DistanceEstimate:
        sample = self.linearisation.sample
        reduced = self.least / sample.residual_degrees if sample.residual_degrees > 0 else np.nan
        scale = None if sample.bar_scale is None else reduced**0.5
        return DistanceEstimate(
            **common, chi_square=self.least, reduced_chi_square=reduced, bar_scale=scale
        )

    def chi_square(self, fit: Fit) -> tuple[float, bool] | None:
        sample = fit.sample
        has_no_errors = sample.scatter is None and sample.is_exact and sample.raw.y_sd is None
        return None if has_no_errors else (self.least, True)

    def diagnostics(self, fit: Fit, tested: bool) -> Iterator[Diagnostic]:
        sample = fit.sample
        called, other = ("The least χ²", "'auto'") if tested else ("method='odr'", "'moments'")
        if sample.bar_scale is not None:
            other += " with absolute_bars=True"
        has_moving_bars = sample.bar_functions and fit.bars_settled and not sample.is_exact
        if not self.converged:
            yield Diagnostic(
                f"{called} did not converge, so χ² may be overstated. Look for outliers, or use "
                f"method={other}."
            )
        elif not self.is_sound:
            yield Diagnostic(
                f"{called} is biased here by about {self.minimum.bias:.1f} standard errors, "
                "because the curve bends within the error bars in x, and more rows will not cure "
                f"that. Use method={other}.",
                METHOD,
            )
        elif has_moving_bars and sample.design.n_noisy <= _MOST_NOISY:
            _, ratio = distortion(sample, fit.estimate.coef, self.scatter.unbiased)
            if ratio > np.hypot(1, _LARGEST_BIAS):  # That is what the largest bias alone gives.
                yield Diagnostic(
                    f"The errors of the least χ² are here {ratio:.1f} times its standard errors, "
                    "or more, because the bars change too much within their own length. Work in "
                    "logs, or use the default method, with absolute bars.",
                    METHOD,
                )


def least_distance(sample: Sample, options: Options) -> DistanceSolution:
    """Return the least χ²: orthogonal distance regression.

    With no stated scatter, it adds Paule and Mandel's, which makes χ² n - q. With relative bars
    it multiplies them by Birge's ratio, which does the same.
    """
    plain, sample = LeastSquares.of(sample), sample.with_precision(None)
    descent = Descent.of(sample)
    is_singular = plain.is_singular and descent.rough.is_singular
    if is_singular:  # The search would part equal readings to suit a wild curve.
        variance = descent.guess if sample.scatter is None else sample.scatter
        best, chi_square = at_the_readings(sample, plain.coef, variance), np.nan
    else:
        best, chi_square = descent.best()
    if sample.bar_scale is not None:
        chi_square *= sample.bar_scale**2
        factor = max((best.chi_square / max(sample.residual_degrees, 1)) ** 0.5, _LEAST_FACTOR)
        sample, best = sample.with_bars_times(factor), best.with_bars_times(factor)
    minimum = Minimum(sample, best)
    return DistanceSolution(
        linearisation=minimum.linearisation(),
        scatter=_scatter(sample, best),
        least_squares=plain.coef,
        is_singular=is_singular,
        least=chi_square,
        converged=best.converged and not is_singular,
        minimum=minimum,
    )


_REFUSES: dict[Feature | Trait, str] = dict.fromkeys(
    (Trait.UNSURE_SHAPE, Trait.NOT_NORMAL),
    "It is for normal errors of stated sizes. Use method='moments'.",
)
ODR = Method(
    "odr",
    least_distance,
    Support("method='odr'", _REFUSES, needs_distances=True),
    weights_by_bars=True,
    deconvolves=False,  # Only the ratios of the bars decide the curve.
)


def _scatter(sample: Sample, state: State) -> Scatter:
    degrees = max(sample.residual_degrees, 1)
    if (variance := sample.scatter) is not None:
        if sample.bar_scale is None or sample.raw.y_sd is not None:
            return Scatter(variance)
        # With relative bars and none given, their factor is the textbook's mean square.
        return Scatter(variance, variance * (2 / degrees) ** 0.5, variance, 0.0, degrees, True)
    unit, spread = typical_variance(state), max(_variance_of_mean_summand(sample, state), 0) ** 0.5
    mean_square = unit * state.chi_square / degrees
    std_error = max(unit * spread, mean_square * (2 / degrees) ** 0.5)
    # At zero, χ² may fall short of n - q: the estimate is then negative, as any other would be.
    return Scatter(state.scatter or mean_square - unit, std_error, mean_square, 0.0, degrees)


def _variance_of_mean_summand(sample: Sample, state: State) -> float:
    """Return that of χ² / n, under the design and the error's own uncertainty."""
    mean, changes = PopulationMean(sample), np.zeros(len(sample.variations))
    for rows, _, tangent in chi_square_of(sample).tangents(state):
        mean.add(rows, weighted(tangent.residual * tangent.multiplier, rows.weights))
        for k, (inverse_step, _, other) in enumerate(
            under_variations(sample, state, rows, tangent.x)
        ):
            by_row = tangent.multiplier**2 * (tangent.variance - other.variance)
            changes[k] += inverse_step * total(by_row, rows.mass) / sample.size
    return mean.variance(changes)


# --------------------------------------------------------------------------------------------------
# The estimating equations at the least χ², and the bias that they leave out.


class Minimum:
    """The estimating equations at the minimum, to first order in the errors.

    The score is the design row at the nearest point times the multiplier. Its Jacobian is the
    information less what the nearest points' own errors add to it. An estimated scatter makes
    the squared standardised residuals average 1, which adds a multiple of their excess.
    """

    def __init__(self, sample: Sample, state: State) -> None:
        self._sample, self.state = sample, state
        self._whitener, _ = sample.design.whitening(state.information)

    @cached_property
    def bias(self) -> float:
        """The bias from the curvature, in standard errors of the contrast that it moves most."""
        design, coef, sums = self._sample.design, self.state.coef, np.zeros(len(self._whitener))
        if self.state.is_bent and design.n_noisy <= _MOST_NOISY:
            # An error can carry a row across to another branch, which no expansion shows.
            return distortion(self._sample, coef, self.state.scatter).bias
        for rows, distances, tangent in (
            chi_square_of(self._sample).tangents(self.state) if design.degree > 1 else ()
        ):
            # Off the tangent, a residual has mean -g″ var(x) / 2.
            offset = -distances.curvature(tangent.x) * distances.left_in_x(tangent) / 2
            terms = design.row(nearest_points(rows, design, coef, tangent))
            sums += terms @ weighted(offset / tangent.variance, rows.mass)
        return float(np.linalg.norm(self._whitener.T @ sums))

    def linearisation(self) -> Linearisation:
        """Return the estimate with its scores."""
        sample = self._sample
        return Linearisation(
            sample,
            self.state.coef,
            self._derivatives[0],
            self._changes(),
            self._scores,
            self._take,
            ScoreSums.of(sample, Hat(sample.design, self._whitener), self._scores()),
            has_known_weights=sample.scatter is not None,
        )

    @cached_property
    def _derivatives(self) -> tuple[Array, Array]:
        """The sandwich's bread, and how an estimated scatter enters the score."""
        sample, state = self._sample, self.state
        jacobian, by_scatter = state.information.copy(), np.zeros(())
        for rows, _, tangent in chi_square_of(sample).tangents(state):
            derivatives, with_residual = self._with_residual(rows, tangent)
            weights = np.asarray(product(rows.mass, 1 / tangent.variance))
            jacobian += squares(with_residual, weights / tangent.variance) - self._errors(
                rows, derivatives, weights
            )
            by_scatter = by_scatter + with_residual @ weights / sample.size
        estimated = sample.scatter is None and state.scatter > 0
        return sample.size * inverse_within(jacobian, self._whitener), by_scatter * estimated

    def _scores(self) -> Iterator[Scores]:
        for rows, _, tangent in chi_square_of(self._sample).tangents(self.state):
            adjusted = self._adjusted(rows, tangent)
            instruments = weighted(self._sample.design.row(adjusted), adjusted.weights)
            excess = weighted(tangent.residual * tangent.multiplier - 1, rows.weights)
            values = instruments * tangent.residual + np.outer(self._derivatives[1], excess)
            yield Scores(adjusted, values, instruments, tangent.residual)

    def _take(self, index: Index) -> Rows:
        rows, state = self._sample.take(index), self.state
        distances = Distances.of(rows, self._sample.design, state.coef, state.scatter)
        return self._adjusted(rows, distances.tangent(state.x[index]))

    def _adjusted(self, rows: Rows, tangent: Tangent) -> Rows:
        """Return the rows at their nearest points, with the weights that χ² gives them."""
        points = nearest_points(rows, self._sample.design, self.state.coef, tangent)
        weights = product(rows.weights, 1 / tangent.variance)
        return replace(rows, w=points.w, v=points.v, weights=weights)

    def _with_residual(self, rows: Rows, tangent: Tangent) -> tuple[Array, Array]:
        """Return the design row's derivative in x, and the row's covariance with the residual."""
        design, coef = self._sample.design, self.state.coef
        points = nearest_points(rows, design, coef, tangent)
        derivatives = design.row(points, 1)
        with_residual = derivatives * tangent.with_u
        with_residual[design.noisy] = with_v(rows, design, coef, tangent)
        return derivatives, with_residual

    def _errors(self, rows: Rows, derivatives: Array, weights: Array) -> Array:
        """Return the weighted sum of the covariances of the design row's errors."""
        noisy = self._sample.design.noisy
        errors = squares(derivatives, weights * rows.law.variance)
        if rows.u_covariance is not None:
            with_u = (rows.u_covariance[:-1] * weights) @ derivatives.T
            errors[noisy] += with_u
            errors[:, noisy] += with_u.T
        if rows.v_covariance is not None:
            errors[noisy, noisy] += rows.v_covariance.total(weights)[:-1, :-1]
        return errors

    def _changes(self) -> Array:
        """Return how far one unit of each variation moves the mean score."""
        sample, state = self._sample, self.state
        changes = np.zeros((len(sample.variations), len(sample.design)))
        for rows, _, tangent in chi_square_of(sample).tangents(state) if len(changes) else ():
            with_residual = self._with_residual(rows, tangent)[1]
            by_variance = with_residual / tangent.variance - self._derivatives[1][:, None]
            weights = product(rows.mass, 1 / tangent.variance)
            for k, (inverse_step, moved, other) in enumerate(
                under_variations(sample, state, rows, tangent.x)
            ):
                by_row = by_variance * (other.variance - tangent.variance) - (
                    self._with_residual(moved, other)[1] - with_residual
                )
                changes[k] += inverse_step * total(by_row, weights) / sample.size
        return changes


# --------------------------------------------------------------------------------------------------
# How far least distance is spoilt where the curve or the bars change within a bar's length.
#
# The adjusted point is independent of the residual only to first order. So the points are taken as
# true, read again at the nodes of a quadrature, and adjusted again.

# The nodes grow as the square of the number of errors, so this is not for many noisy covariates.
_MOST_NOISY = 6
_MOST_ROWS = 400


class Distortion(NamedTuple):
    """The fit's errors over its standard errors, each for the contrast that suffers most."""

    bias: float
    root_mean_square: float


def distortion(sample: Sample, coef: Array, scatter: float) -> Distortion:
    """Return it from the mean and the second moment of the score."""
    design, index = sample.design, sample.rows_along_w(_MOST_ROWS)
    nodes, chances = _normal_cubature(design.n_noisy + 2)
    variances, axes = np.linalg.eigh(_error_covariances(sample.take(index), scatter))
    errors = np.hstack(axes * np.sqrt(np.maximum(variances, 0))[:, None] @ nodes)

    true, units = sample.subset(index.repeat(len(chances))), sample.units
    scales = np.r_[units.w_scale, units.v_scale, units.y_scale]
    read = adjusted_values(true, coef, scatter) + scales[:, None] * errors
    again = replace(true, raw=replace(true.raw, w=read[0], v=read[1:-1], y=read[-1]))
    rows = at_adjusted_points(again, coef, scatter).take()

    tangent, _ = Distances.of(rows, design, coef, scatter).nearest(rows.w)
    terms = design.row(nearest_points(rows, design, coef, tangent))
    mass = np.asarray(product(np.tile(chances, len(index)), rows.population))
    mass *= sample.size / mass.sum()
    whitener, _ = design.whitening(squares(terms, mass / tangent.variance))
    scores = whitener.T @ terms * tangent.multiplier
    bias = scores @ mass
    mean_square = np.linalg.eigvalsh(squares(scores, mass) + np.outer(bias, bias))[-1]
    return Distortion(float(np.linalg.norm(bias)), float(mean_square**0.5))


def _normal_cubature(dimension: int) -> tuple[Array, Array]:
    """Return nodes and weights that are exact to the fifth power. The bias begins at the fourth."""
    on_axes = 3**0.5 * np.vstack([np.eye(dimension), -np.eye(dimension)])
    in_planes = np.array([a + b for a, b in combinations(on_axes, 2) if not a @ b])
    weights = 1 + dimension * (dimension - 7) / 18, (4 - dimension) / 18, 1 / 36
    nodes = np.vstack([np.zeros(dimension), on_axes, in_planes])
    return nodes.T, np.repeat(weights, [1, len(on_axes), len(in_planes)])


def _error_covariances(rows: Rows, scatter: float) -> Array:
    """Return that of the errors of x, the noisy covariates and Y: (rows, errors, errors)."""
    matrix = np.zeros((len(rows.v) + 2, len(rows.v) + 2, len(rows)))
    matrix[0, 0] = rows.law.variance
    matrix[-1, -1] = scatter + rows.y_variance
    if rows.u_covariance is not None:
        matrix[0, 1:] = matrix[1:, 0] = rows.u_covariance
    if rows.v_covariance is not None:
        matrix[1:, 1:] += [rows.v_covariance.times(unit) for unit in np.eye(len(rows.v) + 1)]
    return matrix.T

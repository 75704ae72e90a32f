"""The law of X in the whole population, with the errors of its distribution function.

That function is the mean of the rows' posteriors. So it rests on the fitted law only as far as the
error hides X, and with no error it is about the empirical one.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from .._kernels.algebra import covariance_root, weighted
from .._model.sample import Sample, Totals
from .._typing import Array
from .anchors import Anchored, Posteriors
from .deconvolution import LawOfX, subdivided
from .distribution import LatentLaw, LawFit, Position
from .posterior import Posterior, normalised
from .uncertain import UncertainLaw

# The law is tabulated at these quantiles, at even steps, beside the widest gaps, and so many of the
# remainder's sds beyond its ends.
_LEVELS = special.ndtr(np.linspace(-3.2, 3.2, 65))
_N_EVEN, _N_GAPS, _BEYOND = 12, 8, np.array([0.2, 0.5, 1, 1.5, 2.5])
# So few distinct values each get a point, and one this far under it.
_FEW_VALUES, _BESIDE = 100, 1e-7
# The density divides each step into so many, or its peak at a heap would span the gap beside it.
_PARTS = 5


class Fractions(NamedTuple):
    """Estimates of fractions of the population, with their intervals."""

    estimate: Array
    errors: Array  # a root of their covariance: (fractions, errors)
    lower: Array
    upper: Array


@dataclass(frozen=True)
class Marginal(LawOfX):
    """A law, with the independent errors of its `cdf`."""

    errors: Array  # (grid, errors)
    size: float  # the number of independent readings that the rows are worth
    degrees_of_freedom: float
    support: tuple[float, float]

    @classmethod
    def fit(cls, sample: Sample, support: tuple[float, float] | None) -> tuple[Self, LawFit]:
        """Return it, and the fit that it rests on."""
        fit = LawFit.of(sample, support=support)
        posteriors, law = Posteriors.of(sample, fit.law), UncertainLaw.of(fit, sample)
        grid = _grid(posteriors, fit.law.remainder_sd, support)
        cdf, covariance = _cdf(posteriors, law, grid)
        fine = subdivided(grid, _PARTS * (len(grid) - 1) + 1)
        pdf = sum((_prior_density(posteriors, one, fit.law, fine) for one in posteriors), 0 * fine)
        degrees = max(sample.sampling.degrees_of_freedom(1), 1)
        ends = support or (-np.inf, np.inf)
        pdf /= np.sqrt(2 * np.pi) * sample.size
        return cls(
            grid, pdf, cdf, covariance_root(covariance), sample.n_readings, degrees, ends
        ), fit

    def between(self, low: Array, high: Array, multiple: float) -> Fractions:
        """Return the chance that low < X ≤ high.

        The interval is Wilson's, for the number of exact readings that would give its variance
        (Korn and Graubard, 1998). So it stays honest where no reading lies.
        """
        table = np.column_stack([self.cdf, self.errors]).T
        estimate, *rest = (
            np.interp(high, self.grid, one) - np.interp(low, self.grid, one) for one in table
        )
        errors, estimate = np.transpose(rest), estimate.clip(0, 1)
        binomial, variance = estimate * (1 - estimate), np.sum(errors**2, axis=1)
        of_one = np.where(
            binomial > 0.5 / self.size, variance, np.maximum(variance, binomial / self.size)
        )
        pull = multiple**2 * np.where(
            binomial > 0, of_one / np.maximum(binomial, 1e-300), 1 / self.size
        )
        least, most = self.support[0] - _BESIDE, self.support[1]  # A heap may lie on the bound.
        low, high = np.clip([low, high], least, most)
        pull *= (low < high) & ((low > least) | (high < most))
        centre, margin = estimate + pull / 2, np.sqrt(pull * binomial + pull**2 / 4)
        lower, upper = ((centre + side * margin) / (1 + pull) for side in (-1, 1))
        return Fractions(estimate, errors, lower.clip(0, estimate), upper.clip(estimate, 1))

    def quantiles_within(self, levels: Array, multiple: float) -> Fractions:
        """Return quantiles. An interval holds each x whose own holds the level (Woodruff, 1952)."""
        band = self.between(np.full(len(self.grid), -np.inf), self.grid, multiple)
        above, below = (
            np.maximum.accumulate(band.upper),
            np.minimum.accumulate(band.lower[::-1])[::-1],
        )
        estimate = self.quantiles(levels).clip(*self.support)
        lower = np.interp(levels, above, self.grid, left=-np.inf).clip(*self.support)
        # A heap lies at the top of its step.
        upper = (np.interp(levels, below, self.grid, right=np.inf) + 2 * _BESIDE).clip(
            *self.support
        )
        errors = self.between(np.full(len(levels), -np.inf), estimate, multiple).errors
        sds = np.linalg.norm(errors, axis=1)
        # The density is taken over the stretch that is in doubt.
        ends = np.clip([levels - sds, levels + sds], 0, 1)
        sparsity = np.diff(self.quantiles(ends), axis=0) / np.maximum(np.diff(ends, axis=0), 1e-300)
        return Fractions(
            estimate, -sparsity.T * errors, np.minimum(lower, estimate), np.maximum(upper, estimate)
        )


def require_mass_inside(sample: Sample, support: tuple[float, float] | None) -> None:
    """Refuse a support that some readings cannot have come from."""
    if support is None:
        return
    low, high = sample.by_row(lambda rows: rows.law.window(rows.w))
    if n_outside := np.count_nonzero((high < support[0] - 1e-9) | (low > support[1] + 1e-9)):
        raise ValueError(
            f"{n_outside:,} reading(s) lie too far outside support for their errors to explain it. "
            "Give the support in the units of W, or leave it at None."
        )


def _grid(posteriors: Posteriors, sd: float, support: tuple[float, float] | None) -> Array:
    low, *inner, high = posteriors.quantiles(np.r_[0, _LEVELS, 1])
    # No step is spread over the gap beside it, and no tail over a wide one.
    values = np.unique(posteriors.thirds[0])
    gaps = np.diff(values)
    widest = np.argsort(gaps)[-_N_GAPS if len(values) > _FEW_VALUES else 0 :]
    wide = widest[gaps[widest] > 2 * _BEYOND[-1] * sd][:, None]
    under, over = np.append(values[wide + 1], low)[:, None], np.append(values[wide], high)[:, None]
    ties = np.array(inner[1:])[np.diff(inner) < 1e-9]
    tails = np.c_[under - sd * _BEYOND, over + sd * _BEYOND].ravel()
    steps = np.r_[
        values[widest], values[widest + 1], np.r_[values[widest + 1], ties, low] - _BESIDE
    ]
    grid = np.r_[inner, np.linspace(low, high, _N_EVEN), tails, steps]
    grid = np.floor(grid * 1e9 - 0.5) / 1e9  # So that rounding leaves no value under its own point.
    return np.unique(grid if support is None else grid.clip(support[0] - _BESIDE, support[1]))


def _cdf(posteriors: Posteriors, law: UncertainLaw, grid: Array) -> tuple[Array, Array]:
    """Return it with its covariance, which is the sandwich plus the penalty's bias."""
    sample, n_of_trend = posteriors.sample, len(law.trend_level)
    cdf, slopes = np.zeros(len(grid)), np.zeros((len(grid), law.n_errors))
    changes, totals = np.zeros((len(sample.variations), len(grid))), Totals(sample.sampling)
    for anchored in posteriors:
        stretch, posterior, weights = (
            anchored.stretch,
            anchored.posterior,
            posteriors.weights(anchored) / sample.size,
        )
        rows = sample.take(stretch.rows)
        of_trend = stretch.gathered(weighted(law.trend_errors(rows), rows.population)) / sample.size
        below = _below(posterior, grid)
        chances = np.einsum("gkn,kn->gn", below, posterior.probabilities)
        cdf += chances @ weights
        for k, (own, mean) in enumerate(zip(below, chances, strict=True)):
            by_weights, by_trend = law.effects(anchored, posterior.probabilities * (own - mean))
            slopes[k] += np.append(of_trend @ by_trend, by_weights @ weights)
        for k, move in enumerate(sample.variations):
            changes[k] += (
                move.inverse_step
                * (_chances(posteriors.moved(anchored, k), grid) - chances)
                @ weights
            )
    by_trend, by_weights = np.split(slopes, [n_of_trend], axis=1)
    for anchored in posteriors:
        rows = sample.take(anchored.stretch.rows)
        moves = sample.size * by_weights @ law.influence(anchored)[0]
        influence = _chances(anchored.posterior, grid) - cdf[:, None] + moves
        totals.add(rows, weighted(anchored.stretch.factored(influence, rows.z[:0], 0), rows.survey))
    covariance = sample.covariance(totals, changes + law.refits(posteriors) @ slopes.T)
    covariance += by_weights @ law.unseen @ by_weights.T + by_trend @ by_trend.T
    return np.maximum.accumulate(cdf.clip(0, 1)), covariance


def _below(posterior: Posterior, grid: Array) -> Array:
    """Return the chance that X is at most each x, in each class: (grid, classes, rows).

    There X is taken as uniform. What lies beyond the grid is put at its ends.
    """
    widths = np.sqrt(12 * posterior.variances) + 1e-8
    below = (grid[:, None, None] + 1e-8 - posterior.values) / widths
    below += 0.5
    below[0], below[-1] = 0, 1
    return below.clip(0, 1, out=below)


def _chances(posterior: Posterior, grid: Array) -> Array:
    return np.einsum("gkn,kn->gn", _below(posterior, grid), posterior.probabilities)


def _prior_density(posteriors: Posteriors, anchored: Anchored, law: LatentLaw, x: Array) -> Array:
    """Return the total over these rows of the density of X before its reading, times √2π."""
    # Most anchors differ in their readings alone.
    trend, spread, *_ = np.broadcast_arrays(*anchored.position, anchored.anchors.w)
    (trend, spread), which = np.unique([trend, spread], axis=1, return_inverse=True)
    _, chances = normalised(law.log_prior(Position(trend, spread, 1.0)))
    remainders = (x[:, None] - trend * law.is_shifted) / spread
    z = (remainders[:, None] - law.centres[:, None]) / law.sds[:, None]
    densities = np.sum(np.exp(-np.minimum(z**2, 300) / 2) * (chances / law.sds[:, None]), axis=1)
    return densities / spread @ np.bincount(which.ravel(), posteriors.weights(anchored))

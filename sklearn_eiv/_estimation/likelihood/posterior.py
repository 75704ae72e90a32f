"""What a fitted likelihood says of each row, given both of its readings."""

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np
from scipy import special

from ..._inference.estimate import Estimate
from ..._law_of_x.classes import LatentClasses
from ..._model.sample import Sample
from ..._typing import Array
from ..._warnings import Doubt
from ..protocol import Imputed
from ..true_x import TrueX
from .density import CLASS_BLOCK, Density, GivenReading, power_of_terms

# A quantile is sought within so many sds of the mean, by halving so many times.
_BRACKET, _HALVINGS = 12.0, 16
# In sds of its error: a reading this far beyond the classes cannot have come from any of them.
_BEYOND = 5.0


def outlier_probability(sample: Sample, estimate: Estimate) -> Array:
    """Return the chance that each row is an outlier."""
    chances = [one.posterior @ one.classes.is_outlier for one in densities(sample, estimate)]
    return np.minimum(np.concatenate(chances), 1)


def likely_outliers(sample: Sample, estimate: Estimate) -> Array | None:
    """Return whether each row is more likely an outlier than not; None if the fit cannot say."""
    if estimate.classes is None or not estimate.classes.is_outlier.any():
        return None
    return outlier_probability(sample, estimate) > 1 / 2


def imputed(sample: Sample, estimate: Estimate) -> Imputed:
    """Return the sample with the Y that is expected behind each limit, and without outliers' noise.

    Given W, that has the mean of the plain Y, as in Buckley and James (1979).
    """
    blocks = []
    for density in densities(sample, estimate):
        usual = density.usual_variance
        shift = density.expected(-density.residual, usual)
        square = density.expected_square(-density.residual - shift[:, None], usual, usual)
        blocks.append([shift, square, density.posterior @ density.classes.is_outlier])
    shift, variance, chance = np.hstack(blocks)
    raw = replace(sample.raw, y=sample.raw.y + sample.units.y_scale * shift, limit=None)
    fraction = float(np.average(chance, weights=raw.population))
    return Imputed(replace(sample, raw=raw), np.maximum(variance, 0), fraction)


def true_x(sample: Sample, estimate: Estimate, confidence_level: float) -> TrueX:
    """Return each row's posterior mean, with an interval that leaves out equal tails."""
    tail, blocks = (1 - confidence_level) / 2, []
    for density in densities(sample, estimate):
        given, (_, first, second, *_) = density.given, density.hermite
        from_reading = given.x_mean - given.rows.w[:, None]
        shift = density.expected(from_reading, density.with_x)
        centred = from_reading - shift[:, None]
        variance = np.maximum(density.expected_square(centred, given.x_variance, density.with_x), 0)
        by_power = np.vecdot(given.powers, centred * first + density.with_x * second)
        ends = (_quantile(density, centred, variance, chance) for chance in (tail, 1 - tail))
        by_term = by_power[power_of_terms(sample.design)] * given.multipliers
        blocks.append(np.vstack([shift, variance, *ends, by_term]))
    shift, variance, below, above, *gradient = np.hstack(blocks)
    x = sample.raw.w + sample.units.w_scale * shift
    return TrueX(
        x, np.array(gradient), variance, (below, above), [*about_far_rows(sample, estimate)]
    )


def about_far_rows(sample: Sample, estimate: Estimate) -> Iterator[Doubt]:
    """Doubt the answers for rows whose x lies outside the fitted law."""
    classes, rows = cast(LatentClasses, estimate.classes), sample.take()
    gap = np.abs(rows.w - rows.w.clip(classes.centres[0], classes.centres[-1]))
    variance = rows.law.variance + classes.sds.max() ** 2
    if n_far := np.count_nonzero((gap**2 > _BEYOND**2 * variance) & (rows.law.variance > 0)):
        yield Doubt(
            f"{n_far} row(s) lie far outside the readings of the fit, where the estimated law of X "
            "has no weight, so their answers mean little. Fit again with those rows."
        )


def densities(sample: Sample, estimate: Estimate) -> Iterator[Density]:
    """Yield the density of each block of any rows, under a fit."""
    design, classes = sample.design, cast(LatentClasses, estimate.classes)
    for rows in sample.blocks(CLASS_BLOCK):
        given = GivenReading.of(rows, design, classes)
        yield Density.of(given, design, estimate.coef, estimate.scatter.variance, classes)


def _quantile(density: Density, centred: Array, variance: Array, chance: float) -> Array:
    """Return how far a quantile lies from the mean. Within a class, X is taken as normal."""
    means = centred + density.with_x * density.slope
    variances = density.given.x_variance - density.with_x**2 * density.information
    sds, width = np.sqrt(np.maximum(variances, 1e-200)), _BRACKET * np.sqrt(variance)
    quantile = np.zeros(len(variance))
    for _ in range(_HALVINGS):
        below = np.vecdot(density.posterior, special.ndtr((quantile[:, None] - means) / sds))
        width = width / 2
        quantile += np.where(below < chance, width, -width)
    return quantile

"""Rao's score test of a likelihood against any departure from its model."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from ..._kernels.algebra import squares, weighted, whitening
from ..._typing import Array
from .density import Density
from .search import Maximum

# A row of more leverage than this decides a parameter alone, and leaves no residual to go by.
_MOST_LEVERAGE = 0.99
# A squared normal has kurtosis 15, so (15 - 1) / 2 of them tell their variance as one normal does.
_ROWS_FOR_A_DEGREE = 7


def score_test(maximum: Maximum, scores_of: Callable[[Density], Array], n_tested: int) -> float:
    """Return the p-value of a departure's first scores. Any others count as parameters' do.

    What those take of the tested ones is found by regression on their scores, with the penalty as
    further rows. The variance is the jackknife's, so it holds under any design.
    """
    objective, sample = maximum.objective, maximum.objective.sample
    free = replace(objective, is_profiled=True).directions  # All but the scatter.
    tested, others = slice(n_tested), slice(n_tested, None)

    def scores(density: Density) -> Array:
        return np.vstack([scores_of(density), free.T @ objective.scores(density)])

    grams = (squares(scores(one), one.given.rows.population) for one in maximum.densities())
    gram = sum(grams, np.zeros(()))
    prior, places = objective.precision.copy(), objective.outlier_places
    if objective.has_outliers:  # Their prior is worth one of them.
        prior[places, places] += 1
    penalty = np.pad(free.T @ prior @ free, (len(gram) - n_tested - free.shape[1], 0))
    whitener, _ = whitening(gram[others, others] + penalty)
    taken = gram[tested, others] @ whitener @ whitener.T

    def left(density: Density) -> Array:
        departures, own = np.split(scores(density), [n_tested])
        leverage = weighted(np.sum((whitener.T @ own) ** 2, axis=0), density.given.rows.survey)
        residual = departures - taken @ own
        jackknifed = residual / (1 - np.minimum(leverage, _MOST_LEVERAGE))
        return np.vstack([jackknifed, residual, density.informative_fraction() - leverage])

    totals, changes = maximum.totals(left)
    covariance = sample.size**2 * sample.covariance(totals, changes)[tested, tested]
    root, _ = whitening(covariance + taken @ penalty @ taken.T)
    *score, n_left = sample.size * totals.mean[n_tested:]
    whitened, rank = root.T @ score, root.shape[1]
    degrees = min(n_left / _ROWS_FOR_A_DEGREE, sample.sampling.degrees_of_freedom(0))
    if not 0 < rank < degrees:
        return 1.0
    hotelling = whitened @ whitened * (degrees - rank + 1) / (degrees * rank)
    return float(special.fdtrc(rank, degrees - rank + 1, hotelling))

"""What a spline's regression does if the error in x is not quite as it was stated.

Another error changes each row's likelihood, and so its posterior. It also changes the law of X that
the readings give, which one Newton step follows.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.special import softmax

from ..._errors.base import ErrorLaw
from ..._kernels.algebra import covariance_root, squares, total, weighted
from ..._law_of_x.anchors import Stretch
from ..._law_of_x.posterior import Posterior
from ..._law_of_x.uncertain import UncertainLaw
from ..._model.rows import Rows
from ..._model.sample import Sample
from ..._typing import Array, Index
from .regression import Regression


class Changes(NamedTuple):
    """The effects of one unit of each of the error's variations, at fixed coefficients."""

    of_scores: Array  # on their mean: (variations, terms)
    of_variance: Array  # on the mean of var(g(X) | W, Z)
    law_root: Array  # of the covariance of the law's errors, less what goes with the variations

    @classmethod
    def of(cls, regression: Regression, coef: Array, gradient: Array) -> Self:
        """Make the pass. `gradient` is that of the mean variance in the coefficients."""
        sample, law_of_x = regression.sample, regression.law_of_x
        # Each row of these holds a change of the terms' products with E[g], and then of var g.
        direct = np.zeros((len(sample.variations), len(coef) + 1))
        if law_of_x is None or not sample.variations:
            return cls(direct[:, :-1], direct[:, -1], np.eye(len(coef) - regression.n_own))
        curve, of_law = regression.curve(coef), slice(regression.n_own, len(coef))
        by_law = np.zeros((law_of_x.n_errors, len(coef) + 1))
        by_law[:, -1] = sample.size * gradient[of_law]
        slopes = np.zeros((len(direct), law_of_x.n_errors))  # of the readings' log-likelihood
        for stretch in regression.stretches:
            block, rows = regression.block(stretch), stretch.condensed(sample)
            posterior, terms = block.posterior, block.table
            x, instruments = posterior.values, weighted(terms, rows.mass)
            deviations, gradients = posterior.centred(curve(x)), curve.derivative()(x)
            by_law[:, :-1] += terms[of_law] @ instruments.T
            for k, move in enumerate(sample.variations):
                varied = _varied_law(sample, k, stretch.anchors)
                moved = _change_of_chances(posterior, rows, varied)
                shifted = posterior.probabilities * gradients * (move.shift + move.stretch * x)
                of_variance = np.vecdot(moved * deviations + 2 * shifted, deviations)
                direct[k, :-1] += move.gain * instruments @ np.sum(moved * deviations + shifted, 1)
                direct[k, -1] += move.gain * total(of_variance, rows.population)
                slopes[k] += move.gain * total(law_of_x.sums(rows, x, moved), rows.population)
        steps = law_of_x.response(slopes)
        steps[:, len(law_of_x.density.response) :] = 0  # The trend does not depend on the error.
        together, law_root = _errors_in_common(sample, regression.stretches, law_of_x)
        steps[: len(together)] += together
        changes = (direct + steps @ by_law) / sample.size
        return cls(-changes[:, :-1], changes[:, -1], law_root)


def _errors_in_common(
    sample: Sample, stretches: Sequence[Stretch], law_of_x: UncertainLaw
) -> tuple[Array, Array]:
    """Regress the law's errors on those of the error's parameters that the same rows gave.

    Return the coefficients, and a root of the covariance that is left. Under a stated reliability,
    readings that spread too far by chance raise both variances, and the two effects cancel.
    """
    influence, whole = sample.raw.influence, np.eye(law_of_x.n_errors)
    if influence is None:
        return whole[:0], whole
    products, mean = np.zeros((len(influence), len(whole))), np.zeros(len(whole))
    for rows in (stretch.condensed(sample) for stretch in stretches):
        scores = law_of_x.sums(rows, *law_of_x.fitted.posterior(rows))
        products += np.asarray(rows.influence) @ weighted(scores, rows.population).T
        mean += total(scores, rows.population) / sample.size
    centred = products - np.outer(total(influence, sample.raw.population), mean)
    covariance = law_of_x.response(centred) / sample.size
    coef = np.linalg.lstsq(squares(influence, sample.raw.counts) / sample.size**2, covariance)[0]
    return coef, covariance_root(whole - coef.T @ covariance)


def _varied_law(sample: Sample, variation: int, place: Index) -> ErrorLaw | None:
    law, units = sample.error.variations[variation].law, sample.units
    return law and law.take(place).standardised(units.w_centre, units.w_scale)


def _change_of_chances(posterior: Posterior, rows: Rows, error: ErrorLaw | None) -> Array:
    """Return how the probability of each node changes under another error."""
    x, chances = posterior
    if error is None:
        return np.zeros_like(chances)
    log_ratio = error.log_likelihood(rows.w, x) - rows.law.log_likelihood(rows.w, x)
    return softmax(np.log(np.maximum(chances, 1e-300)) + log_ratio, axis=1) - chances

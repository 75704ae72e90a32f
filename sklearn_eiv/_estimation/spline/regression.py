"""The linear regression that the readings allow.

If E[Y | X, Z] = B(X)·β + Z·γ, then E[Y | W, Z] = E[B(X) | W, Z]·β + Z·γ, whatever the noise in Y.
The expectation needs the law of X, which is itself estimated. Each of its errors moves the fitted
values in a known way, and so becomes one more term, whose coefficient has a standard normal prior.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..._errors.base import ErrorLaw
from ..._errors.parametric import NormalLaw
from ..._law_of_x.posterior import POSTERIOR_BLOCK, Posterior
from ..._law_of_x.uncertain import UncertainLaw
from ..._model.rows import Rows
from ..._model.sample import Sample
from ..._model.spline import NaturalSpline, PiecewiseCurve
from ..._typing import Array, Index


class Block(NamedTuple):
    """Rows, the posteriors of their x, and their terms: the basis, the covariates, the law's."""

    rows: Rows  # with their weights for precision
    posterior: Posterior
    terms: Array
    known_variance: Array  # of Y about its mean, from `y_sd` and from not knowing x

    @property
    def as_exact(self) -> Rows:
        """The same as rows of a regression with no error in its terms, which inference can take."""
        y_sd = np.sqrt(self.known_variance)
        return replace(self.rows, z=self.terms[1:], law=NormalLaw(0.0), y_sd=y_sd)


@dataclass(frozen=True)
class Regression:
    """Makes the blocks. The law's errors become terms once a `pilot` curve gives their effects."""

    sample: Sample
    basis: NaturalSpline
    law: UncertainLaw | None  # None takes the readings as exact
    pilot: PiecewiseCurve | None = None

    @property
    def n_terms(self) -> int:
        """The number of terms in a block."""
        return len(self.take(slice(1)).terms)

    def blocks(self) -> Iterator[Block]:
        """Yield all the rows."""
        return map(self._block, self.sample.blocks(POSTERIOR_BLOCK))

    def take(self, index: Index) -> Block:
        """Return some of the rows."""
        return self._block(self.sample.take(index))

    def weighted_by(self, variances: Array) -> "Regression":
        """Return the regression for rows with these variances. The weights have a mean of 1."""
        precision = variances.min() / variances
        precision /= np.average(precision, weights=self.sample.raw.population)
        return replace(self, sample=self.sample.with_precision(precision))

    def changes(self, coef: Array) -> Array:
        """Return how far one unit of each of the error's variations moves the mean score.

        Another error changes each row's likelihood. It also changes the law that the readings
        give, by one Newton step.
        """
        sample, curve = self.sample, self.basis.curve(coef[: len(self.basis)])
        direct = np.zeros((len(sample.variations), len(coef)))
        if self.law is None or not sample.variations:
            return direct
        n_own = len(self.basis) + sample.design.n_exact
        steps, products = np.zeros_like(direct[:, n_own:]), np.zeros((len(coef) - n_own, len(coef)))
        for place, rows in sample.numbered_blocks(POSTERIOR_BLOCK):
            _, posterior, terms, _ = self._block(rows)
            x, instruments = posterior.values, terms * _or_ones(rows.mass)
            products += terms[n_own:] @ instruments.T
            heights, slopes = curve(x), curve.derivative()(x)
            for k, move in enumerate(sample.variations):
                law = self._law_of(sample.error.variations[k].law, place)
                moved = _moved(posterior, rows, law) - posterior.probabilities
                shifted = posterior.mean(slopes * (move.shift + move.stretch * x))
                direct[k] += instruments @ (np.vecdot(moved, heights) + shifted)
                steps[k] += np.sum(
                    self.law.sums(rows, x, moved) * _or_ones(rows.population), axis=1
                )
        gains = np.array([[move.gain] for move in sample.variations])
        steps = self.law.response(steps * sample.sampling.n_readings / sample.size)
        return -gains * (direct + steps @ products) / sample.size

    def _block(self, rows: Rows) -> Block:
        posterior = posterior_of(rows, self.law)
        x, chances = posterior
        terms, from_x = [self.basis.sums(x, chances), rows.z], np.zeros(len(rows))
        if self.law and self.pilot:
            deviations = posterior.centred(self.pilot(x))
            terms.append(self.law.sums(rows, x, chances * deviations))
            from_x = posterior.mean(deviations**2)
        return Block(rows, posterior, np.vstack(terms), with_y_sd(from_x, rows))

    def _law_of(self, law: ErrorLaw | None, place: slice) -> ErrorLaw | None:
        units = self.sample.units
        return law and law.take(place).standardised(units.w_centre, units.w_scale)


def posterior_of(rows: Rows, law: UncertainLaw | None) -> Posterior:
    """Return the law of each row's x. With no law of X, that is the reading itself."""
    return law.law.posterior(rows) if law else Posterior(rows.w[:, None], np.ones((len(rows), 1)))


def with_y_sd(variances: Array, rows: Rows) -> Array:
    """Return variances with that of each row's stated error in y added."""
    return variances if rows.y_sd is None else variances + rows.y_sd**2


def _moved(posterior: Posterior, rows: Rows, law: ErrorLaw | None) -> Array:
    """Return the probabilities of the same nodes under another error."""
    if law is None:
        return posterior.probabilities
    x = posterior.values
    ratio = law.log_likelihood(rows.w, x) - rows.law.log_likelihood(rows.w, x)
    return softmax(np.log(np.maximum(posterior.probabilities, 1e-300)) + ratio, axis=1)


def _or_ones(weights: Array | None) -> Array | float:
    return 1.0 if weights is None else weights

"""The linear regression that the readings allow.

If E[Y | X, Z] = B(X)·β + Z·γ, then E[Y | W, Z] = E[B(X) | W, Z]·β + Z·γ, whatever the noise in Y.
The expectation needs the law of X, which is itself estimated. Each of its errors moves the fitted
values in a known way, and so becomes one more term, whose coefficient has a standard normal prior.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._errors.parametric import NormalLaw
from ..._law_of_x.anchors import Stretch
from ..._law_of_x.posterior import Posterior
from ..._law_of_x.uncertain import UncertainLaw
from ..._model.rows import Rows
from ..._model.sample import Sample
from ..._model.spline import NaturalSpline, PiecewiseCurve
from ..._typing import Array, Index


class Block(NamedTuple):
    """Rows, with the posteriors and the terms of their anchors."""

    stretch: Stretch
    rows: Rows  # with their weights for precision
    anchors: Rows
    posterior: Posterior
    table: Array  # of the terms: the basis, the covariates, the law's
    from_x: Array  # var(g(X) | W, Z), for the pilot curve

    @property
    def terms(self) -> Array:
        """The terms of all the rows."""
        return self.stretch.factored(self.table)

    @property
    def as_exact(self) -> Rows:
        """The same as rows of a regression with no error in its terms, which inference can take."""
        y_sd = np.sqrt(self.stretch.interpolated(self.from_x) + y_variances(self.rows))
        z = self.stretch.factored(self.table[1:])
        return replace(self.rows, z=z, law=NormalLaw(0.0), y_sd=y_sd)


@dataclass(frozen=True)
class Regression:
    """Makes the blocks. The law's errors become terms once a `pilot` curve gives their effects."""

    sample: Sample
    stretches: Sequence[Stretch]
    basis: NaturalSpline
    law_of_x: UncertainLaw | None  # None takes the readings as exact
    pilot: PiecewiseCurve | None = None

    @property
    def rough(self) -> slice:
        """The place of the terms that bend the curve."""
        return slice(2, len(self.basis))

    @property
    def n_own(self) -> int:
        """The number of the model's own terms. The law's follow."""
        return len(self.basis) + self.sample.design.n_exact

    @property
    def n_terms(self) -> int:
        """The number of all the terms."""
        return self.n_own + (self.law_of_x.n_errors if self.law_of_x and self.pilot else 0)

    def curve(self, coef: Array) -> PiecewiseCurve:
        """Return g, given the coefficients of all the terms."""
        return self.basis.curve(coef[: len(self.basis)])

    def blocks(self) -> Iterator[Block]:
        """Yield all the rows."""
        return map(self.block, self.stretches)

    def take(self, index: Index) -> Block:
        """Return some of the rows."""
        return self.block(Stretch(index, index))

    def block(self, stretch: Stretch) -> Block:
        """Return standardised rows with their terms."""
        anchors = self.sample.take(stretch.anchors)
        rows = self.sample.take(stretch.rows) if stretch.interpolates else anchors
        posterior, from_x = posterior_of(anchors, self.law_of_x), np.zeros(len(anchors))
        terms = [self.basis.sums(*posterior), anchors.z]
        if self.law_of_x and self.pilot:
            heights = self.pilot(posterior.values)
            terms.append(self.law_of_x.effects(anchors, posterior, heights))
            from_x = posterior.variance(heights)
        return Block(stretch, rows, anchors, posterior, np.vstack(terms), from_x)

    def weighted_by(self, variances: Array) -> "Regression":
        """Return the regression for rows with these variances. The weights have a mean of 1."""
        precision = variances.min() / variances
        precision /= np.average(precision, weights=self.sample.raw.population)
        return replace(self, sample=self.sample.with_precision(precision))


def posterior_of(rows: Rows, law_of_x: UncertainLaw | None) -> Posterior:
    """Return the law of each row's x. With no law of X, that is the reading itself."""
    if law_of_x is None:
        return Posterior(rows.w[:, None], np.ones((len(rows), 1)))
    return law_of_x.fitted.posterior(rows)


def y_variances(rows: Rows) -> Array:
    """Return the variance of each row's stated error in y."""
    return np.zeros(len(rows)) if rows.y_sd is None else rows.y_sd**2

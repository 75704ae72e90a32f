"""The linear regression that the readings allow, for a spline.

If E[Y | X, Z] = B(X)·β + Z·γ, then E[Y | W, Z] = E[B(X) | W, Z]·β + Z·γ, whatever the noise in Y.
The expectation needs the law of X, which is itself estimated. Each of its errors moves the fitted
values in a known way, and so becomes one more term, whose coefficient has a standard normal prior.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self
from weakref import WeakKeyDictionary

import numpy as np

from .._errors.parametric import NormalLaw
from .._inference.linearisation import Scores
from .._kernels.algebra import covariance_root, squares, total, weighted
from .._latent.anchors import Anchored, Posteriors, Stretch
from .._latent.uncertain import UncertainLaw
from .._model.basis import Located, NaturalSpline, PiecewiseCurve
from .._model.rows import Rows
from .._model.sample import Sample
from .._typing import Array, Index


class SplineBlock(NamedTuple):
    """Rows with their terms: the basis, the covariates, and then the errors of the law of X."""

    anchored: Anchored
    rows: Rows  # with their weights for precision
    terms: Any
    from_x: Array  # var(g(X) | W, Z), for the pilot curve

    @property
    def as_exact(self) -> Rows:
        """The same as rows of a regression with no error in its terms, which inference can take."""
        z = (
            np.eye(len(self.terms))[1:] @ self.terms
            if self.anchored.stretch.interpolates
            else self.terms[1:]
        )
        return replace(
            self.rows, z=z, law=NormalLaw(0.0), y_sd=np.sqrt(self.from_x + self.rows.y_variance)
        )

    def scores(self, coef: Array) -> Scores:
        """Return the rows' summands in the normal equations."""
        instruments, residual = (
            weighted(self.terms, self.rows.weights),
            self.rows.y - coef @ self.terms,
        )
        return Scores(self.as_exact, instruments * residual, instruments, residual)


class AtAnchors(NamedTuple):
    """What the terms need of a stretch's anchors."""

    located: Located  # the posteriors' points
    table: Array  # the basis's means, and then the effects of the errors of the law's weights
    by_trend: Array
    from_x: Array  # var(g(X) | W, Z), for the pilot curve


class Terms:
    """Makes the terms at the anchors, and keeps them for as long as the posteriors are kept."""

    def __init__(self, posteriors: Posteriors, basis: NaturalSpline) -> None:
        self.posteriors, self.basis = posteriors, basis
        self.law: UncertainLaw | None = None
        self._kept: WeakKeyDictionary[Anchored, AtAnchors] = WeakKeyDictionary()

    def at(self, anchored: Anchored) -> AtAnchors:
        """Return them for a stretch."""
        if anchored not in self._kept:
            self._kept[anchored] = self._made(anchored)
        return self._kept[anchored]

    def _made(self, anchored: Anchored) -> AtAnchors:
        points = anchored.posterior.points
        located, none = self.basis.located(points.values), np.zeros(len(points.w))
        return AtAnchors(located, located.sums(points.probabilities), none, none)


class TermsWithErrors(Terms):
    """The same with the errors of the law of X, whose effects are taken at a `pilot` curve."""

    law: UncertainLaw

    def __init__(self, plain: Terms, law: UncertainLaw, pilot: Array) -> None:
        super().__init__(plain.posteriors, plain.basis)
        self._plain, self.law, self._pilot = plain, law, pilot[: len(plain.basis)]

    def _made(self, anchored: Anchored) -> AtAnchors:
        (located, table, *_), posterior = self._plain.at(anchored), anchored.posterior
        deviations = posterior.points.centred(located.heights(self._pilot))
        by_weights, by_trend = self.law.effects(anchored, posterior.by_class(deviations))
        return AtAnchors(
            located, np.vstack([table, by_weights]), by_trend, posterior.points.mean(deviations**2)
        )


@dataclass(frozen=True)
class Regression:
    """The terms of a sample's rows, in blocks."""

    sample: Sample
    terms: Terms

    @property
    def basis(self) -> NaturalSpline:
        """That of the curve."""
        return self.terms.basis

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
        return self.n_own + (self.terms.law.n_errors if self.terms.law else 0)

    def curve(self, coef: Array) -> PiecewiseCurve:
        """Return g, given the coefficients of all the terms."""
        return self.basis.curve(coef[: len(self.basis)])

    def blocks(self) -> Iterator[SplineBlock]:
        """Yield all the rows."""
        return map(self.block, self.terms.posteriors)

    def take(self, index: Index) -> SplineBlock:
        """Return some of the rows."""
        return self.block(self.terms.posteriors.at(Stretch(index, index)))

    def block(self, anchored: Anchored) -> SplineBlock:
        """Return standardised rows with their terms."""
        stretch, (_, table, by_trend, from_x) = anchored.stretch, self.terms.at(anchored)
        rows = self.sample.take(stretch.rows)
        terms = self._in_order(stretch, rows, table, rows.z, by_trend)
        return SplineBlock(anchored, rows, terms, stretch.interpolated(from_x))

    def variance_gradient(self, block: SplineBlock, deviations: Array) -> Array:
        """Return that of a block's total of var(g(X) | W, Z), given g about its means."""
        anchored, rows, posterior = block.anchored, block.rows, block.anchored.posterior
        if self.terms.law is None:
            return np.zeros(self.n_terms)
        masses = posterior.by_class(posterior.points.centred(deviations**2))
        by_weights, by_trend = self.terms.law.effects(anchored, masses)
        by_basis = self.terms.at(anchored).located.sums(
            2 * posterior.points.probabilities * deviations
        )
        table = np.vstack([by_basis, by_weights])
        return self._in_order(anchored.stretch, rows, table, 0 * rows.z, by_trend) @ rows.stands_for

    def _in_order(
        self, stretch: Stretch, rows: Rows, table: Array, z: Array, by_trend: Array
    ) -> Any:
        if law := self.terms.law:
            z = np.vstack([z, stretch.interpolated(by_trend) * law.trend_errors(rows)])
        return stretch.factored(table, z, len(self.basis))

    def weighted_by(self, precision: Array) -> Regression:
        """Return the regression with these weights, scaled to a mean of 1."""
        precision = precision / np.average(precision, weights=self.sample.raw.population)
        return replace(self, sample=self.sample.with_precision(precision))


# --------------------------------------------------------------------------------------------------
# What the regression does if the error in x is not quite as it was stated.
#
# Another error changes each row's likelihood, and so its posterior. It also changes the law of X
# that the readings give, which one Newton step follows.


class Changes(NamedTuple):
    """The effects of one unit of each of the error's variations, at fixed coefficients."""

    of_scores: Array  # on their mean: (variations, terms)
    of_variance: Array  # on the mean of var(g(X) | W, Z)
    law_root: Array  # of the covariance of the law's errors, less what goes with the variations

    @classmethod
    def of(cls, regression: Regression, coef: Array, gradient: Array) -> Self:
        """Make the pass. `gradient` is that of the mean variance in the coefficients."""
        sample, law, posteriors = (
            regression.sample,
            regression.terms.law,
            regression.terms.posteriors,
        )
        # Each row of these holds a change of the terms' products with E[g], and then of var g.
        direct = np.zeros((len(sample.variations), len(coef) + 1))
        if law is None or not sample.variations:
            return cls(direct[:, :-1], direct[:, -1], np.eye(len(coef) - regression.n_own))
        curve, of_law = regression.curve(coef), slice(regression.n_own, len(coef))
        by_law = np.zeros((law.n_errors, len(coef) + 1))
        by_law[:, -1] = sample.size * gradient[of_law]

        def mean_and_variance(points: Any) -> Array:
            heights = curve(points.values)
            return np.array([points.mean(heights), points.variance(heights)])

        for anchored, rows, terms, _ in regression.blocks():
            by_law[:, :-1] += squares(terms, rows.mass)[of_law]
            stated = mean_and_variance(anchored.posterior.points)
            for k, move in enumerate(sample.variations):
                change = mean_and_variance(posteriors.moved(anchored, k).points) - stated
                mean, variance = anchored.stretch.interpolated(move.inverse_step * change)
                direct[k, :-1] += terms @ weighted(mean, rows.mass)
                direct[k, -1] += total(variance, rows.population)
        steps = law.refits(posteriors)
        together, law_root = _errors_in_common(posteriors, law)
        steps[: len(together)] += together
        changes = (direct + steps @ by_law) / sample.size
        return cls(-changes[:, :-1], changes[:, -1], law_root)


def _errors_in_common(posteriors: Posteriors, law: UncertainLaw) -> tuple[Array, Array]:
    """Regress the law's errors on those of the error's parameters that the same rows gave.

    Return the coefficients, and a root of the covariance that is left. Under a stated reliability,
    readings that spread too far by chance raise both variances, and the two effects cancel.
    """
    sample, whole = posteriors.sample, np.eye(law.n_errors)
    if (influence := sample.raw.influence) is None:
        return whole[:0], whole
    products = np.zeros((len(influence), len(whole)))
    for anchored in posteriors:
        rows = sample.take(anchored.stretch.rows)
        stretch, (by_weights, by_trend) = anchored.stretch, law.influence(anchored)
        moves = stretch.factored(
            by_weights, stretch.interpolated(by_trend) * law.trend_errors(rows), 0
        )
        products += [moves @ weighted(one, rows.population) for one in np.asarray(rows.influence)]
    covariance = products / sample.size
    coef = np.linalg.lstsq(squares(influence, sample.raw.counts) / sample.size**2, covariance)[0]
    return coef, covariance_root(whole - coef.T @ covariance)

"""The estimator that minimises T(β) (paper, section 2.2): GMM on the conditions of equation (6)."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._inference.covariance import with_covariance
from .._inference.linearisation import Hat, Linearisation, Scores, ScoreSums
from .._kernels.algebra import covariance_root, whitening
from .._model.sample import ALWAYS_FEW, Sample
from .._model.support import ONLY_ABSOLUTE_BARS, Feature, Support, Trait
from .._typing import Array
from .._warnings import METHOD, Diagnostic
from .conditions import MOST_INTERACTIONS, WaveConditions, choose_frequencies
from .corrected_score import MomentEquations
from .moments import MomentSolution, adjusted_least_squares
from .overidentification import Evidence, Untestable, has_heavy_scores
from .solution import Fit, Method, Options, Solution

# The sd of the weight w, in units of 1 / sd X.
_SCALE = 1.3
# Conditions are weighted by their inverse covariance, plus a ridge of this many over n times
# its trace: in a small sample that is the paper's fixed w, and in a large one the best weight.
_RIDGE = 10
# Projecting covariates out needs all the rows at once, and from so many it gains about 1%.
_ROWS_TO_PROJECT = 30_000
# A direction counts as lost by T's noise fraction in it, to this power times the reliability of W.
# By simulation, a lower power widens intervals that were sound.
_LOST = 3
# The gap to the moments is itself noisy, and a bias is often larger than it shows. Its square
# counts so many times, which by simulation holds the coverage on real curves near 90%.
_GAP = 1.5
# The rough p-value under which the test would clearly reject. Heavy tails make it far too small.
_CLEAR_MISFIT, _CLEAR_WITH_HEAVY_TAILS = 0.002, 1e-6


@dataclass(frozen=True, kw_only=True)
class FourierSolution(Solution):
    """A solution that knows when its conditions are weak, or disagree."""

    def diagnostics(self, fit: Fit, tested: bool) -> Iterator[Diagnostic]:
        if fit.sample.error_variance >= 1:
            yield Diagnostic(
                "The stated error leaves x no variance to set the frequencies of method='fourier' "
                "by, so its estimate and intervals mean nothing. Use method='moments'; or, if a "
                "few wide bars are the cause, weighting='auto'."
            )
            return
        limit = _CLEAR_WITH_HEAVY_TAILS if has_heavy_scores(fit.sample) else _CLEAR_MISFIT
        with suppress(Untestable):
            if np.exp(-Evidence(fit.sample).observed) < limit:  # The default test's own statistic.
                yield Diagnostic(
                    "The conditions of method='fourier' clearly disagree, so the curve is no "
                    "polynomial of this degree, or the error has another shape. Its estimate then "
                    "depends on its weights. Raise the degree, or use method='moments', which "
                    "estimates the best approximation.",
                    METHOD,
                )

    def notes(self, fit: Fit) -> Iterator[Diagnostic]:
        """Note biases that at least double the standard error of the highest power."""
        estimate, k = fit.estimate, fit.sample.design.degree
        bias = np.asarray(self.linearisation.bias)[k]
        if estimate.cov_type != "sandwich" and bias @ bias > 0.75 * estimate.covariance[k, k]:
            yield Diagnostic(
                "Most of the uncertainty is an allowance for the bias of method='fourier', whose "
                "conditions are weak here, or pull away from the best polynomial. The estimates "
                "may be far off. Compare them with those of method='moments'."
            )


def minimise_t(sample: Sample, options: Options) -> FourierSolution:
    """Return the least weighted squares of the wave conditions: a two-step GMM estimate.

    They say nothing of the scatter, nor of how large an error the data can hold. Those are
    questions about second moments, so the corrected moments answer them.
    """
    projects = sample.design.n_exact > ALWAYS_FEW and sample.size < _ROWS_TO_PROJECT
    conditions = WaveConditions(sample, choose_frequencies(sample), projects)
    pilot = conditions.observe()
    totals = conditions.totals(pilot.theta)
    # Too few clusters would make wild weights, so these take the rows as independent.
    by_row = sample.covariance(totals, pilot.changes, centred=False, by_design=False)
    whitener = _whitener(by_row, conditions.weights(_SCALE), sample.size)
    jacobian = whitener @ pilot.jacobian
    norms = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-300)
    bread = np.linalg.pinv(jacobian / norms) / norms[:, None] @ whitener
    # The conditions are linear in β, so one step from the pilot reaches the minimum.
    theta = pilot.theta - np.append(bread @ totals.mean, 0)

    design = sample.design
    allowing = sample.allowing_for_covariates() if conditions.projects else sample
    moments = adjusted_least_squares(allowing, Options())
    free = np.searchsorted(design.free, [*conditions.free, len(design)])
    constraint = design.constraint[:-1, free]
    influence = _Influence(
        conditions, moments.equations, constraint[:, :-1] @ bread, -constraint @ theta
    )
    hat = moments.linearisation.sums.hat
    linear = influence.linearisation(pilot.theta, pilot.changes, hat)
    weak = _lost(sample, jacobian, conditions.own_squares(whitener))
    lost = np.zeros((len(design), len(design)))
    lost[:, conditions.free] = influence.completed(constraint[:, :-1]) @ weak
    return FourierSolution(
        linearisation=replace(linear, bias=_biases(linear.coef, lost, moments)),
        scatter=moments.scatter,
        least_squares=moments.least_squares,
        is_singular=moments.is_singular,
        conflict=moments.conflict,
    )


_REFUSES: dict[Feature | Trait, str] = {
    Trait.UNSURE_SHAPE: "It relies on the error's shape. Use method='moments'."
}
FOURIER = Method(
    "fourier",
    minimise_t,
    Support("method='fourier'", ONLY_ABSOLUTE_BARS | _REFUSES, MOST_INTERACTIONS),
    uses_waves=True,
)


def _whitener(covariance: Array, weights: Array, size: float) -> Array:
    root = np.sqrt(weights)
    values, vectors = np.linalg.eigh(covariance * root * root[:, None])
    values = np.maximum(values, 0) + _RIDGE * max(values.sum(), 1e-300) / size
    return (vectors / np.sqrt(values / values[-1])).T * root


def _lost(sample: Sample, jacobian: Array, own_squares: Array) -> Array:
    """Return the matrix that keeps those directions of β in which the conditions are weak.

    T's curvature J'J holds each row's own square, which is noise. Where it holds little else, the
    minimum leans towards least squares, as with any weak instruments.
    """
    own_squares = own_squares * sample.rows_per_reading  # A reading's is that of all its rows.
    power = _LOST * max(1 - sample.error_variance, 0)
    whitener, _ = whitening(jacobian.T @ jacobian)
    noise_fractions, vectors = np.linalg.eigh(whitener.T @ own_squares @ whitener)
    directions = whitener @ vectors
    coordinates = (jacobian @ directions).T @ jacobian
    return (directions * noise_fractions.clip(0, 1) ** power) @ coordinates


def _biases(coef: Array, lost: Array, moments: MomentSolution) -> Array:
    """Return the biases that the conditions cannot rule out, as columns.

    On a curve that is no polynomial, only the moments estimate the best one, so the gap to them
    may be bias. In a `lost` direction, so may be the whole of their correction, and its noise.
    """
    other = moments.linearisation
    gap, correction = other.coef - coef, other.coef - moments.least_squares
    covariance = with_covariance(other, moments.working_scatter, "auto").covariance
    noise = (1 - moments.stabiliser.reliability) * covariance_root(covariance)
    return np.column_stack([_GAP**0.5 * gap, lost @ correction, lost @ noise])


@dataclass(frozen=True)
class _Influence:
    """The estimate's error is `bread` times the mean score, but for covariates projected out.

    Those are the least-squares fit to what the curve leaves, so they follow its error.
    """

    conditions: WaveConditions
    equations: MomentEquations
    bread: Array
    coef: Array

    def linearisation(self, pilot: Array, changes: Array, hat: Hat) -> Linearisation:
        """Return the estimate with each row's influence as its score."""
        sample, shifts = self.equations.sample, self.bread @ changes.T
        if self.conditions.projects:
            coef = self.completed(self.coef, self.equations.naive[:-1, -1])
            shifts = self.completed(shifts, self.equations.changes(np.append(-coef, 1), 0.0).T)
            scores = partial(self._with_covariates, coef)
        else:  # The minimum prefers a flat curve, whose scores understate the noise.
            coef, scores = self.coef, partial(self._scores, pilot)
        sums = ScoreSums.of(sample, hat, scores())
        return Linearisation(sample, coef, np.eye(len(coef)), shifts.T, scores, sample.take, sums)

    def _scores(self, theta: Array) -> Iterator[Scores]:
        blocks = zip(self.conditions.scores(theta), self.conditions.instruments(), strict=True)
        for (rows, values), (_, instruments) in blocks:
            residual = rows.y - self.coef @ self.equations.design.row(rows)
            yield Scores(rows, self.bread @ values, self.bread @ instruments, residual)

    def _with_covariates(self, coef: Array) -> Iterator[Scores]:
        ((_, values),) = self.conditions.scores(self.conditions.theta_of(coef))
        ((_, instruments),) = self.conditions.instruments()
        for these, rows in self.equations.sample.numbered_blocks():
            own = self.equations.scores_of(rows, coef, 0.0)
            yield own._replace(
                values=self.completed(self.bread @ values[:, these], own.values),
                instruments=self.completed(self.bread @ instruments[:, these], own.instruments),
            )

    def completed(self, values: Array, right: Array | None = None) -> Array:
        """Fill in the covariates' entries from their own equations, given the other entries."""
        if not self.conditions.projects:
            return values
        exact, values = self.equations.design.exact, values.copy()
        moments, own = self.equations.naive[exact, :-1], 0 if right is None else right[exact]
        values[exact] = np.linalg.solve(moments[:, exact], own - moments @ values)
        return values

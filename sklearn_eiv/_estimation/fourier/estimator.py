"""The estimator that minimises T(β) (paper, section 2.2)."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from ..._inference.leverage import Hat
from ..._inference.linearisation import Linearisation, Scores, Tally
from ..._model.sample import ALWAYS_FEW, Sample
from ..._model.support import Support, Trait
from ..._typing import Array
from ..._warnings import METHOD, Doubt
from ..moments.equations import MomentEquations
from ..moments.estimator import CorrectedMoments
from ..protocol import Estimator, Options, Solution
from .conditions import MOST_INTERACTIONS, WaveConditions
from .frequencies import choose_frequencies

# The sd of the weight w, in units of 1 / sd X.
_SCALE = 1.3
# Conditions are weighted by their inverse covariance, plus a ridge of this many over n times
# its trace: in a small sample that is the paper's fixed w, and in a large one the best weight.
_RIDGE = 10
# Projecting covariates out needs all the rows at once, and from so many it gains about 1%.
_ROWS_TO_PROJECT = 30_000
# The rough p-value of the conditions is too small when their scores have heavy tails.
_DISAGREEMENT = 1e-6
# With fewer rows for each of a curve's coefficients, and terms less reliable than this, the
# estimate is biased enough for its intervals to cover under 90% on a cubic.
_FEWEST_ROWS, _LEAST_RELIABILITY = 15, 0.4


@dataclass(frozen=True, kw_only=True)
class FourierSolution(Solution):
    """A solution, with the evidence against it."""

    agreement: float  # of the conditions, as a rough p-value
    reliability: float  # the least of any combination of the terms

    def doubts(self, tested: bool) -> Iterator[Doubt]:
        sample = self.linearisation.sample
        is_small = sample.design.degree > 1 and sample.size < _FEWEST_ROWS * sample.design.n_curve
        if sample.error_variance >= 1:
            yield Doubt(
                "The stated error leaves x no variance to set the frequencies of method='fourier' "
                "by, so its estimate and intervals mean nothing. Use method='moments'; or, if a "
                "few wide bars are the cause, weighting='inverse-variance'."
            )
        elif self.agreement < _DISAGREEMENT:
            yield Doubt(
                "The conditions of method='fourier' clearly disagree, so the curve is no "
                "polynomial of this degree, or the error has another shape. Its estimate then "
                "depends on its weights. Raise the degree, or use method='moments', which "
                "estimates the best approximation.",
                METHOD,
            )
        elif is_small and self.reliability < _LEAST_RELIABILITY:
            yield Doubt(
                "With so few rows and so large an error, the intervals of method='fourier' are too "
                "short. Use method='moments'.",
                METHOD,
            )


class Fourier(Estimator):
    """The least weighted squares of the wave conditions.

    They say nothing of the scatter, nor of how large an error the data can hold. Those are
    questions about second moments, so the corrected moments answer them.
    """

    support = Support(
        "method='fourier'",
        {Trait.UNSURE_SHAPE: "It relies on the error's shape. Use method='moments'."},
        MOST_INTERACTIONS,
    )
    uses_waves = True

    def solve(self, sample: Sample, options: Options) -> FourierSolution:
        projects = sample.design.n_exact > ALWAYS_FEW and sample.size < _ROWS_TO_PROJECT
        conditions = WaveConditions(sample, choose_frequencies(sample), projects)
        pilot = conditions.observe()
        totals = conditions.totals(pilot.theta)
        covariance = sample.covariance(totals, pilot.changes, centred=False)
        # Too few clusters would make wild weights, so these take the rows as independent.
        by_row = sample.covariance(totals, pilot.changes, centred=False, by_design=False)
        whitener = _whitener(by_row, conditions.weights(_SCALE), sample.size)
        jacobian = whitener @ pilot.jacobian
        norms = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-300)
        gain = np.linalg.pinv(jacobian / norms) / norms[:, None] @ whitener
        # The conditions are linear in β, so one step from the pilot reaches the minimum.
        theta = pilot.theta - np.append(gain @ totals.mean, 0)
        left = whitener - jacobian @ gain

        design, moments = sample.design, CorrectedMoments().solve(sample, Options())
        free = np.searchsorted(design.free, [*conditions.free, len(design)])
        constraint = design.constraint[:-1, free]
        influence = _Influence(
            conditions, moments.equations, constraint[:, :-1] @ gain, -constraint @ theta
        )
        hat = moments.linearisation.tally.hat
        return FourierSolution(
            linearisation=influence.linearisation(pilot.theta, pilot.changes, hat),
            scatter=moments.scatter,
            least_squares=moments.least_squares,
            is_singular=moments.is_singular,
            conflict=moments.conflict,
            agreement=_agreement(left @ totals.mean, left @ covariance @ left.T),
            reliability=moments.reliability,
        )


def _whitener(covariance: Array, weights: Array, size: float) -> Array:
    root = np.sqrt(weights)
    values, vectors = np.linalg.eigh(covariance * root * root[:, None])
    values = np.maximum(values, 0) + _RIDGE * max(values.sum(), 1e-300) / size
    return (vectors / np.sqrt(values / values[-1])).T * root


def _agreement(misfit: Array, covariance: Array) -> float:
    """Return the tail of the squared misfit, by Satterthwaite's chi-square."""
    mean = np.trace(covariance)
    if not mean > 1e-28:
        return 1.0
    degrees = 1 / np.sum((covariance / mean) ** 2)
    return float(special.chdtrc(degrees, degrees * (misfit @ misfit) / mean))


@dataclass(frozen=True)
class _Influence:
    """The estimate's error is `gain` times the mean score, but for covariates projected out.

    Those are the least-squares fit to what the curve leaves, so they follow its error.
    """

    conditions: WaveConditions
    equations: MomentEquations
    gain: Array
    coef: Array

    def linearisation(self, pilot: Array, changes: Array, hat: Hat) -> Linearisation:
        """Return the estimate with each row's influence as its score."""
        sample, shifts = self.equations.sample, self.gain @ changes.T
        if self.conditions.projects:
            coef = self._completed(self.coef, self.equations.naive[:-1, -1])
            shifts = self._completed(shifts, self.equations.changes(np.append(-coef, 1))[0].T)
            scores = partial(self._with_covariates, coef)
        else:  # The minimum prefers a flat curve, whose scores understate the noise.
            coef, scores = self.coef, partial(self._scores, pilot)
        tally = Tally.of(sample, hat, scores())
        return Linearisation(sample, coef, np.eye(len(coef)), shifts.T, scores, sample.take, tally)

    def _scores(self, theta: Array) -> Iterator[Scores]:
        blocks = zip(self.conditions.scores(theta), self.conditions.instruments(), strict=True)
        for (rows, values), (_, instruments) in blocks:
            residual = rows.y - self.coef @ self.equations.design.row(rows)
            yield Scores(rows, self.gain @ values, self.gain @ instruments, residual)

    def _with_covariates(self, coef: Array) -> Iterator[Scores]:
        ((_, values),) = self.conditions.scores(self.conditions.theta_of(coef))
        ((_, instruments),) = self.conditions.instruments()
        start = 0
        for own in self.equations.scores(coef, 0.0):
            these = slice(start, start := start + len(own.rows))
            yield own._replace(
                values=self._completed(self.gain @ values[:, these], own.values),
                instruments=self._completed(self.gain @ instruments[:, these], own.instruments),
            )

    def _completed(self, values: Array, right: Array) -> Array:
        """Fill in the covariates' entries from their own equations, given the other entries."""
        exact, values = self.equations.design.exact, values.copy()
        moments = self.equations.naive[exact, :-1]
        values[exact] = np.linalg.solve(moments[:, exact], right[exact] - moments @ values)
        return values

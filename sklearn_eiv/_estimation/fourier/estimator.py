"""The estimator that minimises T(β) (paper, section 2.2), and its sandwich."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._inference.estimate import Influence, Solution, sandwich_of
from ..._kernels.algebra import weighted
from ..._model.sample import Sample
from ..._model.support import Support, Trait
from ..._typing import Array
from ..moments.equations import MomentEquations
from .conditions import MOST_INTERACTIONS, WaveConditions
from .frequencies import choose_frequencies

# The sd of the weight w, in units of 1 / sd X.
_SCALE = 1.3
# Conditions are weighted by their inverse covariance, plus a ridge of this many over n times
# its trace: in a small sample that is the paper's fixed w, and in a large one the best weight.
_RIDGE = 10

SUPPORT = Support(
    "method='fourier'",
    {Trait.UNSURE_SHAPE: "It relies on the error's shape. Use method='moments'."},
    MOST_INTERACTIONS,
)


class FourierFit(NamedTuple):
    """The solution, and a rough p-value for the agreement of its conditions."""

    solution: Solution
    agreement: float


def fit_fourier(sample: Sample, equations: MomentEquations, reliability: float) -> FourierFit:
    """Minimise the weighted squares of the conditions. `equations` gives projected covariates."""
    conditions = WaveConditions(sample, choose_frequencies(sample))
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
    agreement = _agreement(left @ totals.mean, left @ covariance @ left.T)
    constraint = sample.design.constraint[
        :, np.searchsorted(sample.design.free, [*conditions.free, len(sample.design)])
    ]
    linear = _Linearisation(
        conditions, equations, constraint[:-1, :-1] @ gain, -(constraint @ theta)[:-1]
    )
    # The weights were fitted to these rows' errors, which a model of the rows' variances misses.
    solution = replace(linear.solution(covariance, pilot.changes), unmodelled=1 - reliability**2)
    return FourierFit(solution, agreement)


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
class _Linearisation:
    """The estimate's error is `gain` times the mean score, but for covariates projected out.

    Those are the least-squares fit to what the curve leaves, so they follow its error.
    """

    conditions: WaveConditions
    equations: MomentEquations
    gain: Array
    coef: Array

    def solution(self, covariance: Array, changes: Array) -> Solution:
        shifts, sample = self.gain @ changes.T, self.equations.sample
        if not self.conditions.projects:
            sandwich = self.gain @ covariance @ self.gain.T
            return Solution(self.coef, sandwich.copy, shifts.T, self._blocks)
        whole = replace(self, coef=self._completed(self.coef, self.equations.naive[:-1, -1]))
        own_changes = self.equations.changes(np.append(-whole.coef, 1))[0]
        shifts = self._completed(shifts, own_changes.T).T
        return Solution(
            whole.coef, partial(sandwich_of, sample, whole._blocks, shifts), shifts, whole._blocks
        )

    def _completed(self, values: Array, right: Array) -> Array:
        """Fill in the covariates' entries from their own equations, given the other entries."""
        if not self.conditions.projects:
            return values
        exact, values = self.equations.design.exact, values.copy()
        moments = self.equations.naive[exact, :-1]
        values[exact] = np.linalg.solve(moments[:, exact], right[exact] - moments @ values)
        return values

    def _blocks(self) -> Iterator[Influence]:
        scores = self.conditions.scores(self.conditions.theta_of(self.coef))
        free = np.flatnonzero(self.gain.any(axis=1))
        influence = np.hstack([self.gain[free] @ block for _, block in scores])
        sensitivity = np.hstack(
            [self.gain[free] @ block for _, block in self.conditions.instruments()]
        )
        for these, rows in self.equations.sample.numbered_blocks():
            own, row = self.equations.scores(rows, self.coef, 0.0)
            both = np.zeros((2, *own.shape))
            both[:, free] = influence[:, these], sensitivity[:, these]
            yield Influence(
                rows,
                self._completed(both[0], own),
                self._completed(both[1], weighted(row.terms, rows.weights)),
                row.terms,
                row.residual,
            )

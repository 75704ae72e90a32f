"""The weights of the classes by penalised likelihood, from rows that see them through noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import lapack

from .._kernels.solvers import Quadratic, newton
from .._typing import Array
from .family import Family
from .posterior import normalised

# From a law that may have a sharp edge, to one that is all but normal. Each fit starts from the
# last; a large penalty on a rough start would buy a step that throws the likelihood away.
PENALTIES = tuple(0.03 * 15.0 ** np.arange(7))
# A penalty whose log evidence is this far under the best has no weight, and is the last tried.
_HOPELESS, _PLAUSIBLE = 12, 0.02
# In standard errors: Newton's method ends with a step whose squared length is under this.
_TOLERANCE = 0.2
# The rows times the squared change in the weights' roots, up to which the information stays.
_HARDLY = 5.0


class NoisyRows(NamedTuple):
    """Rows whose chances, up to a factor, are the sums of `likelihood` times the weights."""

    family: Family
    likelihood: Array  # (classes, rows)
    counts: Array
    features: Array  # (features, rows)
    exact: Array  # the counts in each class of further rows, whose class is known and trend zero


class DensityFit(NamedTuple):
    """The fit under each penalty that was tried, with its weight by the evidence."""

    family: Family
    coefs: Array
    precisions: Array
    factors: Array  # Cholesky's, of the information plus the precisions
    weights: Array
    log_likelihood: float  # under the best penalty
    exact: Array  # as in the rows

    @property
    def coef(self) -> Array:
        """The mean over the penalties."""
        return self.weights @ self.coefs

    @property
    def may_be_normal(self) -> bool:
        """Whether the heaviest penalty was tried, and keeps some weight."""
        return len(self.weights) == len(PENALTIES) and self.weights[-1] > _PLAUSIBLE

    @property
    def akaike(self) -> float:
        """The log-likelihood under the best penalty, less its effective degrees of freedom."""
        best = self.weights.argmax()
        whitener = lapack.dtrtri(self.factors[best], lower=True)[0]
        return (
            self.log_likelihood - len(whitener) + float(np.sum(whitener**2 * self.precisions[best]))
        )

    def covariances(self, is_free: Array) -> tuple[Array, Array, Array]:
        """Return those of the free coefficients, by Laplace's method.

        The first is the posterior's within a penalty. The second is the part of that which is the
        penalty's bias, and the third lies between the penalties.
        """
        used = self.weights > 1e-4
        weights, factors = self.weights[used], self.factors[used][:, is_free]
        inverses = np.linalg.inv(factors @ factors.mT)
        biases = inverses * self.precisions[used][:, None, is_free] @ inverses
        off = (self.coefs - self.coef)[used][:, is_free]
        return (inverses.T @ weights, biases.T @ weights, off.T * weights @ off)


def fit_log_density(rows: NoisyRows, start: Array, penalties: Sequence[float]) -> DensityFit:
    """Fit the weights under each of the rising `penalties`."""
    family, likelihood = rows.family, _LogLikelihood(rows, start)
    fits, evidences, values = [], [], []
    for penalty in penalties:
        precisions = penalty * family.roughness + family.precisions
        point, step = _maximised(likelihood, precisions)
        likelihood = point.likelihood
        fits.append((point.parameters + step, precisions, point.factor))
        values.append(likelihood.value + likelihood.gradient @ step)
        value = point.value + point.gradient @ step / 2
        volume = np.count_nonzero(family.roughness) * np.log(penalty) / 2
        evidences.append(value + volume - np.log(point.factor.diagonal()).sum())  # Laplace's.
        if evidences[-1] < max(evidences) - _HOPELESS:
            break
    coefs, all_precisions, factors = map(np.array, zip(*fits, strict=True))
    weights = special.softmax(evidences)
    return DensityFit(
        family, coefs, all_precisions, factors, weights, values[weights.argmax()], rows.exact
    )


def _maximised(start: _LogLikelihood, precisions: Array) -> tuple[_Penalised, Array]:
    """Return a point near the maximum, and the step that is left if it is safe to take unseen."""
    latest = start

    def at(coef: Array) -> _Penalised:
        nonlocal latest
        if coef is not start.coef:
            latest = _LogLikelihood(start.rows, coef, latest.source)
        return _Penalised(latest, precisions)

    point, step = newton(at, start.coef, _TOLERANCE)
    if step is None:
        return point, 0 * start.coef
    return point, step / max(np.abs(step @ start.rows.family.statistics).max(), 1)


class _LogLikelihood:
    """That of the rows, at some coefficients.

    Its information costs most. So it takes that of the `source`, if the weights have hardly moved.
    """

    def __init__(self, rows: NoisyRows, coef: Array, source: _LogLikelihood | None = None) -> None:
        self.rows, self.coef, logs = rows, coef, rows.family.log_weights(coef)
        # The exact rows join the others under the prior, in a last column.
        self._all: tuple[Array, Array] = source._all if source else _with_exact(rows)
        log_totals, self._prior = normalised(logs.T @ self._all[0])
        self._joint = rows.likelihood * self._prior[:, : len(rows.counts) if len(logs) > 1 else 1]
        self._chances = self._joint.sum(axis=0) + 1e-300
        self.value = float(
            rows.counts @ np.log(self._chances) + rows.exact @ (logs[0] - log_totals[-1])
        )
        self._roots = np.sqrt(self._prior[:, -1])
        self._source, self.is_concave = None, True
        if source and source.is_concave:
            distance = np.sum((self._roots - source._roots) ** 2) * self._all[1].sum()
            self._source = source if distance < _HARDLY else None

    @property
    def source(self) -> _LogLikelihood:
        """Whose information it has."""
        return self._source or self

    @cached_property
    def gradient(self) -> Array:
        """Its first derivatives."""
        family, _, counts, features, exact = self.rows
        excess = self._joint @ (features * (counts / self._chances)).T
        excess -= self._prior @ np.multiply(*self._all).T
        excess[:, 0] += exact
        return np.vecdot(family.statistics, excess.T[family.features])

    @cached_property
    def information(self) -> tuple[Array, Array]:
        """The complete and the missing information, by Louis's identity."""
        family, _, counts, features, _ = self.rows
        missing = _covariance(family, self._joint / self._chances, features, counts)
        return _covariance(family, self._prior, *self._all), missing


def _with_exact(rows: NoisyRows) -> tuple[Array, Array]:
    """Return the features and the counts of all the rows. With no tilt, one stands for them all."""
    if len(rows.features) == 1:
        return np.ones((1, 1)), np.array([rows.counts.sum() + rows.exact.sum()])
    features = np.hstack([rows.features, np.eye(len(rows.features), 1)])
    return features, np.append(rows.counts, rows.exact.sum())


def _covariance(family: Family, chances: Array, features: Array, counts: Array) -> Array:
    """Return the sum over the rows of that of the statistics."""
    means = family.sums(chances, features)
    return family.squares(chances, features, counts) - means * counts @ means.T


@dataclass(frozen=True)
class _Penalised(Quadratic):
    """The log-likelihood, less half of Σ precisions × coef²."""

    likelihood: _LogLikelihood
    precisions: Array

    @property
    def parameters(self) -> Array:
        return self.likelihood.coef

    @cached_property
    def value(self) -> float:
        return self.likelihood.value - float(self.precisions @ self.parameters**2) / 2

    @cached_property
    def gradient(self) -> Array:
        return self.likelihood.gradient - self.precisions * self.parameters

    @cached_property
    def factor(self) -> Array:
        """Cholesky's, of the information. Where that is not positive, it moves towards EM's."""
        complete, missing = self.likelihood.source.information
        whole = complete + np.diag(self.precisions + 1e-11 * (complete.trace() + 1))
        for fraction in (1, 0.99, 0.9, 0):
            factor, failed = lapack.dpotrf(whole - fraction * missing, lower=True)
            if not failed:
                break
            self.likelihood.source.is_concave = False
        return np.asarray(factor)

    def step(self, damping: float) -> Array:
        factor = self.factor
        if damping:
            factor = np.linalg.cholesky(factor @ factor.T + damping * np.eye(len(factor)))
        return np.asarray(lapack.dpotrs(factor, self.gradient, lower=True)[0])

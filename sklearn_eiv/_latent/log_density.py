"""A density by penalised likelihood, after Silverman (1982), from rows that see it through noise.

The density is constant in a cell about each knot. Its logs are θ + s Tc, up to a constant, where s
is a number that describes the row, and the columns of T are a few ways in which the shape may tilt.
The penalty is on the third derivative of θ, so the smoothest density is the normal one. Each entry
of c has a standard normal prior.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from .._kernels.algebra import whitening
from .._kernels.solvers import newton
from .._typing import Array

# From a law that may have a sharp edge, to one that is all but normal. Each fit starts from the
# last; a large penalty on a rough start would buy a step that throws the likelihood away.
PENALTIES = tuple(10.0 ** np.arange(9))
# A penalty whose log evidence is this far under the best has no weight, and is the last tried.
_HOPELESS = 12
# In standard errors: Newton's method ends with a step whose squared length is under this.
_TOLERANCE = 0.02


class NoisyRows(NamedTuple):
    """Rows whose chances, up to a factor, are `likelihood` times the density at the knots."""

    likelihood: Array  # (rows, knots)
    counts: Array
    s: Array


class DensityErrors(NamedTuple):
    """Independent errors of a fitted density, in columns, each of one standard error."""

    theta: Array
    tilt: Array
    response: Array  # turns the log-likelihood's slopes along them into the fit's move along them


class DensityFit(NamedTuple):
    """The fit under each penalty that was tried, with its weight by the evidence."""

    problem: "_Problem"
    coefs: Array
    precisions: Array
    factors: Array  # Cholesky's, of the information plus the precisions
    weights: Array

    def mean(self) -> tuple[Array, Array]:
        """Return θ and Tc, averaged over the penalties."""
        return self.problem.unpack(self.weights @ self.coefs)

    def errors(self, roughness: float, n_known: int) -> DensityErrors:
        """Return them by Laplace's method, within each penalty and between them.

        The true coefficients have `roughness` times the variance that the penalty supposes. The
        first `n_known` entries of c are taken as known.
        """
        n_knots, n_coefs = len(self.problem.basis), self.coefs.shape[1]
        free = np.delete(np.arange(n_coefs), np.s_[n_knots : n_knots + n_known])
        factors, off = self.factors[:, free], (self.coefs - self.weights @ self.coefs)[:, free]
        inverses = np.linalg.inv(factors @ factors.mT)
        biases = inverses * self.precisions[:, None, free] @ inverses
        within, further = (np.tensordot(self.weights, each, 1) for each in (inverses, biases))
        covariance = within + (roughness - 1) * further + off.T * self.weights @ off
        whitener, _ = whitening(covariance)
        theta, tilt = self.problem.unpack(np.eye(n_coefs)[:, free] @ covariance @ whitener)
        return DensityErrors(theta, tilt, whitener.T @ within @ whitener)


def fit_log_density(
    knots: Array, tilts: Array, rows: NoisyRows, start: Array, penalties: Sequence[float]
) -> DensityFit:
    """Fit the density under each of the rising `penalties`."""
    _, roots, directions = np.linalg.svd(_third_differences(knots))
    problem = _Problem(rows, np.gradient(knots), directions.T, tilts)
    coef = np.r_[directions @ start, np.zeros(tilts.shape[1])]
    fits, evidences = [], [-np.inf]
    for penalty in penalties:
        precisions = np.r_[penalty * roots**2, 0, 0, 0, np.ones(tilts.shape[1])]
        coef, value, factor = problem.maximise(coef, precisions)
        fits.append((coef, precisions, factor))
        log_evidence = value - float(np.log(factor.diagonal()).sum())  # by Laplace's method
        evidences.append(log_evidence + len(roots) / 2 * np.log(penalty))
        if evidences[-1] < max(evidences) - _HOPELESS:
            break
    coefs, all_precisions, factors = map(np.array, zip(*fits, strict=True))
    return DensityFit(problem, coefs, all_precisions, factors, special.softmax(evidences[1:]))


@dataclass(frozen=True)
class _Point:
    """Coefficients, the objective there, and the chances of the knots."""

    problem: "_Problem"
    precisions: Array
    parameters: Array
    value: float
    prior: Array  # for each distinct s
    posterior: Array  # for each row

    @property
    def gradient(self) -> Array:
        return self.derivatives[0]

    @cached_property
    def derivatives(self) -> tuple[Array, Array]:
        """The gradient, and Cholesky's factor of the information."""
        return self.problem.derivatives(self)

    def step(self, damping: float) -> Array:
        gradient, factor = self.derivatives
        if damping:
            factor = np.linalg.cholesky(factor @ factor.T + damping * np.eye(len(factor)))
        return linalg.cho_solve((factor, True), gradient, check_finite=False)


@dataclass(frozen=True)
class _Problem:
    """The log-likelihood, less half of Σ precisions × coef²."""

    rows: NoisyRows
    areas: Array  # the width of each knot's cell
    basis: Array  # of θ, in which the penalty is diagonal
    tilts: Array

    def unpack(self, coef: Array) -> tuple[Array, Array]:
        """Return θ and Tc."""
        return self.basis @ coef[: len(self.basis)], self.tilts @ coef[len(self.basis) :]

    def maximise(self, start: Array, precisions: Array) -> tuple[Array, float, Array]:
        """Return the maximum, the value, and a root of the curvature there."""
        point, step = newton(lambda coef: self._at(coef, precisions), start, _TOLERANCE)
        last = point if step is None else self._at(point.parameters + step, precisions)
        best = last if last.value > point.value else point
        return best.parameters, best.value, point.derivatives[1]

    def derivatives(self, point: _Point) -> tuple[Array, Array]:
        """Return the gradient and a root of the information, by Louis's identity."""
        observed, missing = self._moments(point.posterior, self.rows.counts, self.rows.s)
        expected, complete = self._moments(point.prior, *self._distinct[:2])
        gradient = (observed - expected) @ self._rotation - point.precisions * point.parameters
        return gradient, self._cholesky(complete, missing, point.precisions)

    def _at(self, coef: Array, precisions: Array) -> _Point:
        (theta, tilt), (_, s, place) = self.unpack(coef), self._distinct
        logs = theta + np.outer(s, tilt)
        density = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -300))
        density /= (density @ self.areas)[:, None]
        joint = self.rows.likelihood * density[place]
        chances = joint.sum(axis=1) + 1e-300
        value = self.rows.counts @ np.log(chances) - precisions @ coef**2 / 2
        prior, posterior = density * self.areas, joint / chances[:, None]
        return _Point(self, precisions, coef, float(value), prior, posterior)

    def _moments(self, chances: Array, counts: Array, s: Array) -> tuple[Array, Array]:
        """Return the sums over rows of the mean and the covariance of the terms of θ and of c."""
        tilts, n_knots = self.tilts, len(self.basis)
        means = np.hstack([chances, s[:, None] * (chances @ tilts)])
        plain, by_s, by_square = np.array([counts, counts * s, counts * s**2]) @ chances
        squares = np.diag(np.r_[plain, np.zeros(tilts.shape[1])])
        squares[n_knots:, :n_knots] = tilts.T * by_s
        squares[:n_knots, n_knots:] = squares[n_knots:, :n_knots].T
        squares[n_knots:, n_knots:] = tilts.T * by_square @ tilts
        roots = means * np.sqrt(counts)[:, None]
        return counts @ means, squares - roots.T @ roots

    def _cholesky(self, complete: Array, missing: Array, precisions: Array) -> Array:
        """Factorise the information. Where the objective is not concave, move towards EM's step."""

        def factor(fraction: float) -> Array:
            of_rows = self._rotation.T @ (complete - fraction * missing) @ self._rotation
            return np.linalg.cholesky(of_rows + np.diag(precisions) + self._level)

        for fraction in (1, 0.99, 0.9):
            with suppress(np.linalg.LinAlgError):
                return factor(fraction)
        return factor(0)

    @cached_property
    def _rotation(self) -> Array:
        """What takes the coefficients to θ and c."""
        return np.asarray(linalg.block_diag(self.basis, np.eye(self.tilts.shape[1])))

    @cached_property
    def _distinct(self) -> tuple[Array, Array, Array]:
        """The count of each distinct s, those values, and each row's place among them."""
        s, place = np.unique(self.rows.s.round(12), return_inverse=True)
        return np.bincount(place, self.rows.counts), s, place

    @cached_property
    def _level(self) -> Array:
        """Information on the constant in θ, which the likelihood lacks, and a guard on rounding."""
        constant = np.r_[self.basis.mean(axis=0), np.zeros(self.tilts.shape[1])]
        guard = 1e-10 * np.eye(len(constant))
        return self.rows.counts.sum() * (np.outer(constant, constant) + guard)


def _third_differences(knots: Array) -> Array:
    """Return divided differences, scaled to be the plain ones where the knots are evenly spaced."""
    matrix = np.eye(len(knots))
    for order in (1, 2, 3):
        spacing = (knots[order:] - knots[:-order])[:, None] / order
        matrix = np.diff(matrix, axis=0) / spacing
    return matrix * spacing**3

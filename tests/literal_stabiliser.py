"""The stabiliser of docs/method.md, from each row's matrices and in the user's units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from literal_study import Study
from scipy import linalg


def of_eigenvalues(function, matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors @ np.diag(function(values)) @ vectors.T


def positive_part(matrix):
    return of_eigenvalues(lambda value: np.maximum(value, 0), matrix)


def root(matrix):
    return of_eigenvalues(lambda value: np.sqrt(np.maximum(value, 0)), matrix)


@dataclass(frozen=True)
class Stabilised:
    """The stabilised fit of a study whose errors do not conflict with its data."""

    study: Study
    has_intercept: bool = True

    @cached_property
    def rows(self):
        """Each row's weighted part in G and in V, with Y last."""
        study, kept = self.study, slice(not self.has_intercept, None)
        t, weights = study.stand_ins().real[:, kept], study.weights[:, None, None]
        excess = study.excess()[:, kept, kept]
        excess[:, -1, -1] = 0  # The error in Y is part of its noise.
        return weights * t[:, :, None] * t[:, None], weights * excess

    @cached_property
    def moments(self):
        return [part.mean(axis=0) for part in self.rows]

    def ridge(self, multiple):
        """F, for a floor of this multiple of δ."""
        study, (g, v) = self.study, (part[:-1, :-1] for part in self.moments)
        own = self.rows[1][:, :-1, :-1].copy()
        noisy = self.has_intercept + study.degree + study.z.shape[1] + np.arange(study.v.shape[1])
        own[:, noisy], own[:, :, noisy] = v[noisy], v[:, noisy]
        d = sum(row @ np.linalg.solve(g, row) for row in own) / study.n**2
        half = np.linalg.cholesky(g)
        mu, delta_squared = (np.linalg.solve(half, np.linalg.solve(half, m).T) for m in (g - v, d))
        floor = of_eigenvalues(lambda value: np.minimum(value, 1), multiple * root(delta_squared))
        return half @ positive_part(floor - positive_part(mu)) @ half.T

    @property
    def reliability(self):
        return (self.study.x_sd / self.study.scale(self.study.w)) ** 2

    @cached_property
    def raised(self):
        """G plus the penalty (β - β₀)'F(β - β₀), where β₀ is the uncorrected fit."""
        g = self.moments[0]
        gap = np.c_[np.eye(len(g) - 1), np.linalg.solve(g[:-1, :-1], g[:-1, -1])]
        return g + gap.T @ self.ridge(5 * self.reliability) @ gap

    @cached_property
    def fraction(self):
        v, weights = self.moments[1], self.study.weights
        n, q = weights.sum() ** 2 / np.sum(weights**2), len(v) - 1
        with_y, alone = (
            1 / linalg.eigh(v[part, part], self.raised[part, part], eigvals_only=True)[-1]
            for part in (slice(None), slice(-1))
        )
        return min(max(with_y * (n - q - 3) / (n + 1), 0.1 * alone), 1)

    @property
    def coef(self):
        system = self.raised - self.fraction * self.moments[1]
        return np.linalg.solve(system[:-1, :-1], system[:-1, -1])

    def applied(self, multiple):
        """A = a G (G + F)⁻¹."""
        g = self.moments[0][:-1, :-1]
        return self.fraction * g @ np.linalg.inv(g + self.ridge(multiple))

    @property
    def correction(self):
        g, v = (part[:-1, :-1] for part in self.moments)
        applied = self.applied(5 * self.reliability)
        return np.trace(np.linalg.solve(g, applied @ v)) / np.trace(np.linalg.solve(g, v))

    @property
    def gain(self):
        g, v = (part[:-1, :-1] for part in self.moments)
        return np.linalg.inv(g - self.applied(5 * self.reliability) @ v)

    @property
    def sandwich(self):
        naive, excess = (part[:, :-1] @ np.r_[-self.coef, 1] for part in self.rows)
        scores = naive - excess @ self.applied(5 * self.reliability).T
        return self.study.covariance(scores @ self.gain.T / self.study.n)

    def shortfall(self, multiple):
        """S = (G - AV)⁻¹ (aI - A′) V, where A′ has a floor of this multiple."""
        v = self.moments[1][:-1, :-1]
        return self.gain @ (self.fraction * np.eye(len(v)) - self.applied(multiple)) @ v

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
    allowance: bool = False  # for many covariates

    @cached_property
    def rows(self):
        """Each row's weighted part in G and in V, with Y last."""
        study, kept = self.study, slice(not self.has_intercept, None)
        t, weights = study.corrected_powers().real[:, kept], study.weights[:, None, None]
        excess = study.excess()[:, kept, kept]
        excess[:, -1, -1] = 0  # The error in Y is part of its noise.
        if self.allowance:
            excess *= 1 - study.hat.diagonal()[:, None, None]
        return weights * t[:, :, None] * t[:, None], weights * excess

    @cached_property
    def moments(self):
        return [part.mean(axis=0) for part in self.rows]

    @cached_property
    def ridge(self):
        """F."""
        multiple = 6 * (self.study.x_sd / self.study.scale(self.study.w)) ** 4
        study, (g, v) = self.study, (part[:-1, :-1] for part in self.moments)
        own = self.rows[1][:, :-1, :-1].copy()
        noisy = self.has_intercept + study.degree + study.z.shape[1] + np.arange(study.v.shape[1])
        own[:, noisy], own[:, :, noisy] = v[noisy], v[:, noisy]
        d = sum(row @ np.linalg.solve(g, row) for row in own) / study.n**2
        half = np.linalg.cholesky(g)
        mu, delta_squared = (np.linalg.solve(half, np.linalg.solve(half, m).T) for m in (g - v, d))
        floor = of_eigenvalues(lambda value: np.minimum(value, 1), multiple * root(delta_squared))
        return half @ positive_part(floor - positive_part(mu)) @ half.T

    @cached_property
    def raised(self):
        """G plus the penalty (β - β₀)'F(β - β₀), where β₀ is the uncorrected fit."""
        g = self.moments[0]
        gap = np.c_[np.eye(len(g) - 1), np.linalg.solve(g[:-1, :-1], g[:-1, -1])]
        return g + gap.T @ self.ridge @ gap

    def fraction(self, g):
        """a, for these naive moments."""
        v, weights = self.moments[1], self.study.weights
        n, q = weights.sum() ** 2 / np.sum(weights**2), len(v) - 1
        used = self.allowance * self.study.z.shape[1]
        with_y, alone = (
            1 / linalg.eigh(v[part, part], g[part, part], eigvals_only=True)[-1]
            for part in (slice(None), slice(-1))
        )
        return min(max(with_y * (n - q - 3) / (n - used + 1), 0.1 * alone), 1)

    def system(self, g):
        return g - self.fraction(g) * self.moments[1]

    def root(self, g):
        return np.linalg.solve(self.system(g)[:-1, :-1], self.system(g)[:-1, -1])

    @property
    def coef(self):
        return self.root(self.raised)

    @property
    def correction(self):
        g, v = (part[:-1, :-1] for part in self.moments)
        left, whole = (np.trace(np.linalg.solve(m, v)) for m in (g + self.ridge, g))
        return self.fraction(self.raised) * left / whole

    @property
    def withheld(self):
        """The fraction of each coefficient's correction that the ridge withholds."""
        inverse = np.linalg.inv(self.moments[0][:-1, :-1])
        part = np.linalg.solve(self.system(self.raised)[:-1, :-1], self.ridge) @ inverse
        return part.diagonal() / inverse.diagonal()

    @property
    def sandwich(self):
        """That of the fit with no ridge."""
        (g, _), (naive, excess) = self.moments, self.rows
        scores = (naive - self.fraction(g) * excess)[:, :-1] @ np.r_[-self.root(g), 1]
        gain = np.linalg.inv(self.system(g)[:-1, :-1])
        return self.study.covariance(scores @ gain / self.study.n)

    def risk(self, covariance):
        """The covariance that the score charges for."""
        g = self.moments[0]
        kept = np.linalg.solve(*(self.system(m)[:-1, :-1] for m in (self.raised, g)))
        identity = np.eye(len(kept))
        discount = identity - np.linalg.matrix_power(identity - kept, 4)
        after, before = (np.r_[-self.root(m), 1] for m in (self.raised, g))
        return after @ g @ after / (before @ g @ before) * discount @ covariance @ discount.T

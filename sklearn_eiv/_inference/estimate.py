"""Coefficients with their covariance, in standard units. Every interval is a contrast of these."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._law_of_x.classes import LatentClasses
from .._storage import stored_as
from .._typing import Array, Values
from .degrees import Joint, Shares
from .scatter import Scatter


@stored_as("estimate")
@dataclass(frozen=True)
class Estimate:
    """What a fit leaves. A contrast is a column of weights on the coefficients."""

    method: str
    coef: Array
    covariance: Array
    cov_type: str
    degrees_of_freedom: float  # the most that any contrast has
    least_squares: Array
    scatter: Scatter
    shares: Shares | None = None  # None where every contrast has that many
    risk: Array | None = None  # the covariance that the score charges for, if it is another
    classes: LatentClasses | None = None  # of a likelihood

    def variances(self, contrasts: Array) -> Array:
        """Return the variance of each contrast, as far as the residuals show it."""
        return _variances(self.covariance, contrasts)

    def risks(self, contrasts: Array) -> Array:
        """Return the same as the score counts it."""
        return _variances(self.covariance if self.risk is None else self.risk, contrasts)

    def are_unseen(self, contrasts: Array) -> Array:
        """Return whether each contrast rests on one cluster alone, and has no standard error."""
        if self.shares is None:
            return np.zeros(contrasts.shape[1], dtype=bool)
        return self.shares.are_unseen(contrasts)

    def std_errors(self, contrasts: Array, added: Values = 0.0) -> Array:
        """Return that of each contrast plus an independent error of variance `added`, or NaN."""
        modelled = np.sum(self.modelled_parts(contrasts) ** 2, axis=0)
        return np.sqrt(self.variances(contrasts) + modelled + added)

    def modelled_parts(self, contrasts: Array) -> Array:
        """Return the errors of each contrast that `covariance` lacks: (errors, contrasts)."""
        if self.shares is None or self.shares.unseen is None:
            return np.empty((0, contrasts.shape[1]))
        return self.shares.modelled_parts(contrasts)

    def degrees(self, contrasts: Array, added: Values = 0.0) -> Array:
        """Return the degrees of freedom of the same. What is added has the design's."""
        most = self.degrees_of_freedom
        if self.shares is None:
            return np.full(contrasts.shape[1], most)
        degrees = self.shares.degrees(contrasts, most)
        if not np.any(added):
            return degrees
        variances = self.variances(contrasts)
        own = (variances / np.maximum(variances + added, 1e-300)) ** 2
        return 1 / np.maximum(own / degrees + (1 - own) / most, 1e-300)

    def multiples(self, confidence_level: float, contrasts: Array, added: Values = 0.0) -> Array:
        """Return how many standard errors lie on each side of each one's interval."""
        degrees = self.degrees(contrasts, added) if self.shares else self.degrees_of_freedom
        return np.broadcast_to(t_multiple(confidence_level, degrees), contrasts.shape[1])

    def joint(self, contrasts: Array | None = None) -> Joint:
        """Return the law of the contrasts' Wald statistic; by default, of all coefficients'."""
        if self.shares is None:
            return Joint(1.0, self.degrees_of_freedom)
        contrasts = np.eye(len(self.coef)) if contrasts is None else contrasts
        return self.shares.joint(contrasts, self.degrees_of_freedom)


def t_multiple(confidence_level: float, degrees_of_freedom: Values) -> Array:
    """Return the two-sided quantile of Student's t."""
    return -special.stdtrit(degrees_of_freedom, (1 - confidence_level) / 2)


def _variances(covariance: Array, contrasts: Array) -> Array:
    return np.maximum(np.einsum("ij,ij->j", covariance @ contrasts, contrasts), 0)

"""The terms of the model, and their order."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._kernels.algebra import whitening
from .._kernels.factored import stacked
from .._storage import stored_as
from .._typing import Array
from .basis import Basis, Curve, Powers
from .rows import Points
from .spline import NaturalSpline


@stored_as("design")
@dataclass(frozen=True)
class Design:
    """The terms, in the order of every vector of coefficients in standard units.

    First come the curve's terms: the functions of its basis, and then all but the constant again
    times each multiplier c. The exact covariates z follow, then the noisy ones v. Where Y joins
    them as a last column, the whole is called the columns.
    """

    degree: int
    n_multipliers: int = 0
    n_exact: int = 0
    n_noisy: int = 0
    # With no intercept: the columns at the user's origin, which the model must pass through.
    origin: Array | None = None
    spline: NaturalSpline | None = None  # in the place of the powers

    def __len__(self) -> int:
        return self.n_curve + self.n_exact + self.n_noisy

    @cached_property
    def basis(self) -> Basis:
        """The functions of x that the curve is made of."""
        return self.spline or Powers(self.degree)

    @cached_property
    def n_curve(self) -> int:
        """The number of terms that hold x, with the constant."""
        return 1 + (len(self.basis) - 1) * (1 + self.n_multipliers)

    @property
    def n_free(self) -> int:
        """The number of coefficients that are estimated."""
        return len(self) - (self.origin is not None)

    @property
    def exact(self) -> slice:
        """The place of the exact covariates."""
        return slice(self.n_curve, self.n_curve + self.n_exact)

    @property
    def noisy(self) -> slice:
        """The place among the columns of those that are linear in an error: v, then Y."""
        return slice(self.n_curve + self.n_exact, len(self) + 1)

    @cached_property
    def function(self) -> Array:
        """The place in the basis of each of the curve's terms: for powers, the power."""
        return np.array([0, *list(range(1, len(self.basis))) * (1 + self.n_multipliers)])

    @cached_property
    def multiplier(self) -> Array:
        """The multiplier of each of the curve's terms, counting from 1; 0 is none."""
        return np.array(
            [0, *(k for k in range(1 + self.n_multipliers) for _ in range(len(self.basis) - 1))]
        )

    @cached_property
    def free(self) -> Array:
        """The columns that remain once the constraint has eliminated one coefficient."""
        columns = np.arange(len(self) + 1)
        return columns if self.origin is None else np.delete(columns, self._pivot(self.origin))

    @cached_property
    def constraint(self) -> Array:
        """The matrix that completes θ = (-β, 1) from its `free` entries."""
        constraint = np.eye(len(self) + 1)
        if self.origin is None:
            return constraint
        # Elimination, unlike a rotation, keeps the digits of a coefficient that is tiny.
        pivot = self._pivot(self.origin)
        constraint[pivot] = -self.origin / self.origin[pivot]
        return constraint[:, self.free]

    def whitening(self, moments: Array) -> tuple[Array, float]:
        """Return the `whitening` of the terms' moments, in the directions that are free."""
        if self.origin is None:
            return whitening(moments)
        free = self.constraint[:-1, :-1]
        whitener, condition = whitening(free.T @ moments @ free)
        return free @ whitener, condition

    def terms(self, values: Array, points: Points) -> Array:
        """Return every term, given values for the basis: shape (terms, ..., rows)."""
        curve = self.curve_terms(values, points)
        if len(self) == self.n_curve:
            return curve
        if values.ndim == 2:
            return stacked([curve, points.z, points.v])
        terms = np.empty((len(self), *values.shape[1:]))
        terms[: self.n_curve] = curve
        for place, columns in ((self.exact, points.z), (self.noisy, points.v)):
            terms[place] = columns[:, None]
        return terms

    def curve_terms(self, values: Array, points: Points) -> Array:
        """Return the curve's terms alone."""
        values = values[: len(self.basis)]
        if not self.n_multipliers:
            return values
        return np.concatenate([values, *(values[1:] * c for c in points.c)])

    def row(self, points: Points, derivative: int = 0) -> Array:
        """Return the design row at true values of x, or its derivative: (terms, ..., rows)."""
        row = self.terms(self.basis.values(points.w, derivative), points)
        if derivative:
            row[self.n_curve :] = 0
        return row

    def largest_row(self, points: Points) -> Array:
        """Return a bound on the size of each term of a polynomial, over these points."""
        w, z, v, c = (_largest(values) for values in (points.w, points.z, points.v, points.c))
        return self.terms(Powers(self.degree).values(w), Points(w, z, v, c))[:, 0]

    def curve(self, coef: Array, points: Points) -> Curve:
        """Return the part of the mean of Y that holds x. With multipliers it differs by row."""
        own = coef[: len(self.basis)]
        if not self.n_multipliers:
            return self.basis.curve(own)
        own = own if coef.ndim > 1 else own[:, None]
        extra = coef[len(own) : self.n_curve].reshape(self.n_multipliers, -1, *own.shape[1:])
        varying = own[1:] + sum(part * c for part, c in zip(extra, points.c, strict=True))
        constant = np.broadcast_to(own[:1], (1, *varying.shape[1:]))
        return self.basis.curve(np.concatenate([constant, varying]))

    def noisy_theta(self, coef: Array) -> Array:
        """Return (-δ, 1): how the errors of the noisy covariates and of Y enter a residual."""
        theta = np.ones(self.n_noisy + 1)
        theta[:-1] = -coef[self.noisy].ravel()
        return theta

    def offset(self, coef: Array, points: Points) -> Array:
        """Return the part of the mean of Y that is linear in the covariates: z·γ + v·δ."""
        return coef[self.exact].T @ points.z + coef[self.noisy].T @ points.v

    @staticmethod
    def _pivot(origin: Array) -> int:
        return int(np.argmax(np.abs(origin[:-1])))


def _largest(values: Array) -> Array:
    if not values.size:
        return values[..., :1]
    return np.maximum(values.max(axis=-1, keepdims=True), -values.min(axis=-1, keepdims=True))

"""The terms of the model, their order, and the map between the user's units and standard ones."""

from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from .._kernels.algebra import Factored, stacked, whitening
from .._typing import Array
from .basis import Basis, Curve, NaturalSpline, Powers
from .rows import Points, Rows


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
        if self.origin is None:
            return columns
        return np.delete(columns, np.argmax(np.abs(self.origin[:-1])))

    @cached_property
    def constraint(self) -> Array:
        """The matrix that completes θ = (-β, 1) from its `free` entries."""
        constraint = np.eye(len(self) + 1)
        if self.origin is None:
            return constraint
        # Elimination, unlike a rotation, keeps the digits of a coefficient that is tiny.
        pivot = np.argmax(np.abs(self.origin[:-1]))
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
        w, z, v, c = (
            np.maximum(values.max(axis=-1), -values.min(axis=-1))[..., None]
            for values in (points.w, points.z, points.v, points.c)
        )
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


@dataclass(frozen=True)
class Units:
    """Centres and scales of W, Y, v and c, and a whitening of the exact covariates z."""

    w_centre: float
    w_scale: float
    y_centre: float
    y_scale: float
    z_centre: Array
    z_whitening: Array  # (independent covariates, covariates)
    v_centre: Array = field(default_factory=partial(np.empty, 0))
    v_scale: Array = field(default_factory=partial(np.empty, 0))
    c_centre: Array = field(default_factory=partial(np.empty, 0))
    c_scale: Array = field(default_factory=partial(np.empty, 0))
    c_place: tuple[int, ...] = ()  # of each multiplier among the exact covariates
    # With no intercept: zeros, or the mix of exact covariates that is 1 in every row.
    constant: Array | None = None

    def standard_w(self, w: Array) -> Array:
        """Return W, or true values of x, in standard units."""
        return _standardised(w, self.w_centre, self.w_scale)

    def user_w(self, w: Array) -> Array:
        """Undo `standard_w`."""
        return self.w_centre + self.w_scale * w

    def standard_interval(self, ends: tuple[float, float]) -> tuple[float, float]:
        """Return an interval of W in standard units."""
        low, high = self.standard_w(np.array(ends)).tolist()
        return low, high

    def standard_points(self, points: Points, factored: bool = False) -> Points:
        """Return x and the covariates in standard units, with z uncorrelated."""
        z, v, c = points.z, points.v, points.c
        if factored:
            z = Factored.of_sparse(self.z_whitening, z, self.z_centre)
        elif z.shape[0] and sparse.issparse(z):
            z = (z.T @ self.z_whitening.T - self.z_whitening @ self.z_centre).T
        elif z.shape[0]:
            z = self.z_whitening @ (z - self.z_centre[:, None])
        if len(v):
            v = (v - self.v_centre[:, None]) / self.v_scale[:, None]
        if len(c):
            c = (c - self.c_centre[:, None]) / self.c_scale[:, None]
        return Points(self.standard_w(points.w), z, v, c)

    def standard_rows(self, rows: Rows, factored: bool = False) -> Rows:
        """Return the same for rows, with their errors."""
        fields = vars(rows) | vars(self.standard_points(rows, factored))
        fields["y"] = _standardised(rows.y, self.y_centre, self.y_scale)
        fields["law"] = rows.law.standardised(self.w_centre, self.w_scale)
        scales = np.append(self.v_scale, self.y_scale)
        if rows.y_sd is not None:
            fields["y_sd"] = rows.y_sd / self.y_scale
        if rows.u_covariance is not None:
            fields["u_covariance"] = rows.u_covariance / (self.w_scale * scales[:, None])
        if rows.v_covariance is not None:
            fields["v_covariance"] = rows.v_covariance.in_units(scales)
            fields["v_laws"] = {
                k: law.standardised(self.v_centre[k], self.v_scale[k])
                for k, law in rows.v_laws.items()
            }
        return Rows(**fields)

    def standard_origin(self) -> Points:
        """Return the point at which x and every covariate are zero for the user."""
        centres = (self.z_centre, self.v_centre, self.c_centre)
        return self.standard_points(Points(np.zeros(1), *(np.zeros((len(c), 1)) for c in centres)))

    def design(self, degree: int) -> Design:
        """Return the terms of a model of this degree."""
        sizes = (degree, len(self.c_scale), len(self.z_whitening), len(self.v_scale))
        if self.constant is None or self.constant.any():
            return Design(*sizes)
        row = Design(*sizes).row(self.standard_origin())
        return Design(*sizes, np.append(row, -self.y_centre / self.y_scale))

    def coefficient_map(self, design: Design) -> tuple[Array, Array]:
        """Return the matrix and the scales that take a polynomial's coefficients to the user's.

        The user's coefficients are ``scales * (matrix @ (*coefficients, 1))``, in the design's
        order but with every exact covariate. The scales stand apart so that a standard error
        can be found where its square would overflow.
        """
        n_curve, n_exact, terms = design.n_curve, len(self.z_centre), len(design.basis)
        matrix = np.zeros((n_curve + n_exact + design.n_noisy, len(design) + 1))
        scales = np.full(len(matrix), self.y_scale)
        powers = Powers(design.degree)
        shift, power_scales = powers.in_other_units(self.w_centre, self.w_scale, self.y_scale)
        scales[:n_curve] = power_scales[design.function]
        matrix[:terms, :terms] = shift
        for k, place in enumerate(self.c_place, start=1):
            own = np.flatnonzero(design.multiplier == k)
            expanded = shift[:, 1:] / self.c_scale[k - 1]
            matrix[np.ix_(own, own)] = expanded[1:]
            matrix[n_curve + place, own] = expanded[0]
            matrix[:terms, own] = -self.c_centre[k - 1] * expanded
        exact, noisy = slice(n_curve, n_curve + n_exact), slice(design.noisy.start, -1)
        if n_exact:
            matrix[exact, design.exact] = self.z_whitening.T
            matrix[0, design.exact] = -self.z_whitening @ self.z_centre
        if design.n_noisy:
            matrix[exact.stop :, noisy] = np.diag(1 / self.v_scale)
            matrix[0, noisy] = -self.v_centre / self.v_scale
        matrix[0, -1] = self.y_centre / self.y_scale
        if self.constant is not None:
            matrix[exact] += np.outer(self.constant, matrix[0])
            matrix[0] = 0
        return matrix, scales


def _standardised(values: Array, centre: float, scale: float) -> Array:
    result = values - centre
    result *= 1 / scale  # In place, which a large fit notices.
    return result

"""The map between the user's units and the centred, scaled ones used inside."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from .._kernels.factored import Factored
from .._storage import stored_as
from .._typing import Array
from .basis import Powers
from .design import Design
from .rows import Points, Rows


def _none() -> Array:
    return np.empty(0)


@stored_as("units")
@dataclass(frozen=True)
class Units:
    """Centres and scales of W, Y, v and c, and a whitening of the exact covariates z."""

    w_centre: float
    w_scale: float
    y_centre: float
    y_scale: float
    z_centre: Array
    z_whitening: Array  # (independent covariates, covariates)
    v_centre: Array = field(default_factory=_none)
    v_scale: Array = field(default_factory=_none)
    c_centre: Array = field(default_factory=_none)
    c_scale: Array = field(default_factory=_none)
    c_place: tuple[int, ...] = ()  # of each multiplier among the exact covariates
    # With no intercept: zeros, or the mix of exact covariates that is 1 in every row.
    constant: Array | None = None

    def standard_w(self, w: Array) -> Array:
        """Return W, or true values of x, in standard units."""
        return _standard(w, self.w_centre, self.w_scale)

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
        fields["y"] = _standard(rows.y, self.y_centre, self.y_scale)
        fields["law"] = rows.law.standardised(self.w_centre, self.w_scale)
        if rows.y_sd is not None:
            fields["y_sd"] = rows.y_sd / self.y_scale
        if rows.u_covariance is not None:
            fields["u_covariance"] = rows.u_covariance / (self.w_scale * self._noisy_scales)
        if rows.v_covariance is not None:
            fields["v_covariance"] = rows.v_covariance.in_units(self._noisy_scales[:, 0])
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
            own, expanded = (
                np.flatnonzero(design.multiplier == k),
                shift[:, 1:] / self.c_scale[k - 1],
            )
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

    @property
    def _noisy_scales(self) -> Array:
        return np.append(self.v_scale, self.y_scale)[:, None]


def _standard(values: Array, centre: float, scale: float) -> Array:
    result = values - centre
    result *= 1 / scale
    return result

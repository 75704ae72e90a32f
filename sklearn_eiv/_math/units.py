"""The map between the user's units and the centred, scaled ones used inside."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._typing import Array


@dataclass(frozen=True)
class Units:
    """Centres and scales of W and Y, and a whitening of the covariates."""

    w_centre: float
    w_scale: float
    y_centre: float
    y_scale: float
    z_centre: Array
    z_whitening: Array  # (independent covariates, covariates)

    def standard_w(self, w: Array) -> Array:
        """Return W, or true values of x, in standard units."""
        return _standard(w, self.w_centre, self.w_scale)

    def user_w(self, w: Array) -> Array:
        """Undo `standard_w`."""
        return self.w_centre + self.w_scale * w

    def standard_interval(self, ends: tuple[float, float] | None) -> Any:
        """Return an interval of W in standard units; None stays None."""
        return ends and tuple(self.standard_w(np.array(ends)).tolist())

    def standard_y(self, y: Array) -> Array:
        """Return Y in standard units."""
        return _standard(y, self.y_centre, self.y_scale)

    def standard_z(self, z: Array) -> Array:
        """Return uncorrelated covariates of unit variance, of shape (covariates, rows)."""
        return self.z_whitening @ (z - self.z_centre[:, None]) if len(z) else z

    def coefficient_map(self, degree: int) -> tuple[Array, Array]:
        """Return the matrix and the scales that take coefficients to the user's units.

        The user's coefficients are ``scales * (matrix @ coefficients)``, with `y_centre` added
        to the first. The scales stand apart so that a standard error can be found where
        its square would overflow.
        """
        n_kept, n_covariates = self.z_whitening.shape
        terms = degree + 1
        matrix = np.zeros((terms + n_covariates, terms + n_kept))
        matrix[0, 0] = 1
        scales = np.full(len(matrix), self.y_scale)
        with np.errstate(over="ignore", under="ignore"):
            for k in range(1, terms):
                matrix[1:terms, k] = matrix[: terms - 1, k - 1]
                matrix[:terms, k] -= self.w_centre / self.w_scale * matrix[:terms, k - 1]
                scales[k] = scales[k - 1] / self.w_scale
        matrix[terms:, terms:] = self.z_whitening.T
        matrix[0, terms:] = -self.z_whitening @ self.z_centre
        return matrix, scales


def _standard(values: Array, centre: float, scale: float) -> Array:
    result = values - centre
    result *= 1 / scale
    return result

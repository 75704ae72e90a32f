"""A fitted curve, held in standard units and read in the user's."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import Polynomial

from .._math import bands
from .._math.units import Units
from .._typing import Array


@dataclass(frozen=True)
class FittedCurve:
    """Everything that a fitted regressor predicts and reports from.

    It stays in standard units because coefficients in the user's lose their digits when W is
    far from zero, as a Unix time is.
    """

    degree: int
    method: str
    units: Units
    coef: Array
    covariance: Array
    least_squares: Array
    size: float  # rows, counting repeats
    freedom: float  # of the t quantiles
    residual_variance: float
    residual_variance_se: float
    notes: tuple[str, ...]  # for the summary
    degenerate: str | None  # why the standard errors mean little, if they do

    def predict(self, x: Array, z: Array, coef: Array | None = None) -> Array:
        """Return g(x) + z·γ in the units of Y, from standard x and z."""
        coef = self.coef if coef is None else coef
        values = bands.curve_values(x, z, coef)
        return self.units.y_centre + self.units.y_scale * values

    def half_width(self, x: Array, z: Array, kind: str, confidence_level: float) -> Array:
        """Return the half-width of an interval in the units of Y."""
        variance = bands.curve_variance(x, z, self.covariance)
        if kind == "simultaneous":
            multiple = bands.simultaneous_multiple(
                confidence_level, self.freedom, self.covariance, self.degree
            )
        else:
            multiple = bands.pointwise_multiple(confidence_level, self.freedom)
        if kind == "prediction":
            # The scatter is a noisy difference of variances, and often comes out near zero.
            variance += max(self.residual_variance, 0) + self.residual_variance_se
        return multiple * self.units.y_scale * np.sqrt(variance)

    @cached_property
    def _coefficient_map(self) -> tuple[Array, Array]:
        return self.units.coefficient_map(self.degree)

    def user_coefficients(self, coef: Array) -> Array:
        """Return (β_0, ..., β_p, γ) in the user's units."""
        matrix, scales = self._coefficient_map
        result = scales * (matrix @ coef)
        result[0] += self.units.y_centre
        return result

    def user_covariance(self) -> tuple[Array, Array]:
        """Return the covariance and the standard errors of `user_coefficients`."""
        matrix, scales = self._coefficient_map
        norms = np.maximum(np.abs(matrix).max(axis=1), 1e-300)
        matrix = matrix / norms[:, None]
        inner = matrix @ self.covariance @ matrix.T
        with np.errstate(over="ignore", invalid="ignore"):
            scales = scales * norms
            covariance = (inner + inner.T) / 2 * np.outer(scales, scales)
            return covariance, scales * np.sqrt(np.maximum(inner.diagonal(), 0))

    def polynomial(self) -> Polynomial:
        """Return g, on a domain that keeps its evaluation accurate."""
        units, terms = self.units, self.degree + 1
        # With a power of two as half-width, NumPy maps x to the window without rounding.
        half_width = 2.0 ** np.round(np.log2(units.w_scale))
        coef = units.y_scale * self.coef[:terms] * (half_width / units.w_scale) ** np.arange(terms)
        coef[0] += (
            units.y_centre - units.y_scale * self.coef[terms:] @ units.z_whitening @ units.z_centre
        )
        return Polynomial(coef, domain=[units.w_centre - half_width, units.w_centre + half_width])

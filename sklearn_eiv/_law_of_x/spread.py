"""How the spread of X about its trend changes along that trend."""

from dataclasses import dataclass

import numpy as np

from .._kernels.quantiles import quantiles
from .._storage import stored_as
from .._typing import Array

_KNOTS = (0.1, 0.3, 0.5, 0.7, 0.9)  # as quantiles of the trend
_ROUNDING = 1e-12  # W has variance 1.


@stored_as("relative spread")
@dataclass(frozen=True)
class RelativeSpread:
    """The sd of X given the trend, over its geometric mean. Its log is linear between knots."""

    knots: Array
    logs: Array

    @classmethod
    def fit(cls, trend: Array, excess: Array, weights: Array, size: float) -> "RelativeSpread":
        """Smooth the `excess` of each squared remainder over the error's variance."""
        knots = np.unique(quantiles(trend, _KNOTS, weights).round(9))
        hats = weights * np.array([np.interp(trend, knots, one) for one in np.eye(len(knots))])
        # A quantile may fall between two groups, where no row has a spread.
        has_rows = (mass := hats.sum(axis=1)) > 1e-3 * mass.max()
        knots, hats, mass = knots[has_rows], hats[has_rows], mass[has_rows]
        means = hats @ excess / mass
        # Squares vary by at least their mean, even where a handful of them do not show it.
        variances = np.maximum(hats @ excess**2 / mass - means**2, means**2)
        errors = np.sqrt(variances * weights.sum() / (mass * size)) + _ROUNDING
        # A variance cannot be told from zero within its standard error.
        means = np.hypot(np.maximum(means, 0), errors)
        logs = np.log(means) - np.mean(np.log(means))
        # James and Stein's factor leaves no difference that chance explains.
        chi_square = np.sum((logs * means / errors) ** 2)
        return cls(knots, logs / 2 * max(1 - len(knots) / max(chi_square, 1e-300), 0))

    def __call__(self, trend: Array) -> Array:
        return np.exp(np.interp(trend, self.knots, self.logs))

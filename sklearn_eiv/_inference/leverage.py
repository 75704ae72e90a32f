"""The leverage that all inference uses: that of weighted least squares on the design rows."""

from dataclasses import dataclass

import numpy as np

from .._kernels.algebra import squared_norms, weighted
from .._kernels.factored import Factored
from .._model.design import Design
from .._model.rows import Rows
from .._typing import Array

# A smaller leverage is taken as zero, which moves an interval by under 1%. So a large sample is
# not visited again, and a stored fit need not hold every row.
NEGLIGIBLE = 0.005


@dataclass(frozen=True)
class Hat:
    """The hat matrix. `whitener` whitens the weighted sum of squares of the design rows."""

    design: Design
    whitener: Array

    def whitened(self, rows: Rows) -> Array:
        """Return the design rows, in coordinates in which that sum is the identity."""
        return self.whitener.T @ self.design.row(rows)

    def leverage(self, rows: Rows) -> Array:
        """Return the diagonal: each row's part in its own fitted value, from 0 to 1."""
        return weighted(squared_norms(self.whitened(rows)), rows.weights)

    def bound(self, rows: Rows) -> float:
        """Return a bound on these rows' leverages, which is cheaper than they are."""
        if isinstance(rows.z, Factored):
            return np.inf
        whitened = np.abs(self.whitener.T) @ self.design.largest_row(rows)
        return float(whitened @ whitened * (1 if rows.weights is None else rows.weights.max()))

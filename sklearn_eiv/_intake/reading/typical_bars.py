"""The bars of a fit, kept to stand in for those of rows that come without."""

from dataclasses import dataclass

import numpy as np

from ..._storage import stored_as
from ..._typing import Array, Values
from .error_bars import ErrorBars

# Up to the widest. Each cell keeps the mean square of its bars, so the variance is exact.
_N_CELLS = 64


@stored_as("typical bars")
@dataclass(frozen=True)
class TypicalBars:
    """The mean covariance of the rows' errors, and the whole distribution of x's bar."""

    sds: tuple[float | None, ...]  # of each noisy variable, and last of Y
    correlations: tuple[tuple[int, int, float], ...]
    x_bars: Array
    x_chances: Array

    @classmethod
    def of(cls, bars: ErrorBars, weights: Array | None) -> "TypicalBars":
        """Return those of a fit's rows."""
        given = dict(enumerate([*bars.x_sd, bars.y_sd]))
        each = {k: sd for k, sd in given.items() if sd is not None}
        sds = {k: float(np.average(sd**2, weights=weights)) ** 0.5 for k, sd in each.items()}

        def relative(k: int) -> Values:
            return each[k] / sds[k] if sds.get(k) else 1.0  # A statement gave it one size.

        correlations = tuple(
            (i, j, float(np.average(r * relative(i) * relative(j), weights=weights)))
            for (i, j), r in bars.correlations.items()
        )
        x_bars = _histogram(each[0], weights) if sds.get(0) else (np.zeros(1), np.ones(1))
        return cls(tuple(map(sds.get, given)), correlations, *x_bars)

    def completing(self, bars: ErrorBars, n_rows: int, correlations: bool) -> ErrorBars:
        """Return the bars, with these in the place of any that are missing."""
        *x_sd, y_sd = (
            sd if sd is not None or typical is None else np.broadcast_to(typical, n_rows)
            for sd, typical in zip([*bars.x_sd, bars.y_sd], self.sds, strict=True)
        )
        pairs = {(i, j): np.broadcast_to(r, n_rows) for i, j, r in self.correlations}
        return ErrorBars(x_sd, y_sd, pairs if correlations else bars.correlations)


def _histogram(bars: Array, weights: Array | None) -> tuple[Array, Array]:
    cell = (bars * (_N_CELLS / bars.max())).astype(np.intp)
    mass = np.bincount(cell, weights)
    squares = np.bincount(cell, bars**2 if weights is None else bars**2 * weights)
    return np.sqrt(squares[mass > 0] / mass[mass > 0]), mass[mass > 0] / mass.sum()

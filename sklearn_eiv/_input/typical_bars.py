"""The bars of a fit, which stand in for those of rows that are scored without their own."""

from dataclasses import dataclass

import numpy as np

from .._errors.dependent import DependentLaw, SdTable, UnseenBars
from .._errors.empirical import with_random_size
from .._errors.law import ErrorLaw
from .._errors.parametric import NormalLaw, SizedLaw
from .._errors.variance_function import Hats, Squares, fit_variance_function
from .._estimation.weighting import first_weights
from .._kernels.algebra import weighted
from .._kernels.ordering import is_constant
from .._typing import Array, Values
from .per_row import ErrorBars
from .scaling import spread_of

# Up to the widest. Each cell keeps the mean square of its bars, so the variance is exact.
_N_CELLS = 64
# A stated bar is as good as an sd from so many readings, or better.
_DEGREES_OF_A_BAR = 100.0
_CLEARLY = 3  # in standard errors


@dataclass(frozen=True)
class TypicalBars:
    """The bars of a fit, kept for rows that come to be scored without their own.

    They are the mean covariance of the rows' errors, and the whole distribution of x's bar.
    """

    sds: tuple[float | None, ...]  # of each noisy variable, and last of Y
    correlations: tuple[tuple[int, int, float], ...]
    x_bars: Array
    x_chances: Array
    by_level: SdTable | None = None  # what multiplies `x_bars` at each true x, if they follow it

    @classmethod
    def of(cls, bars: ErrorBars, w: Array, weights: Array | None) -> "TypicalBars":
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
        x_bars: Array = np.zeros(1)
        mass: Array = np.ones(1)
        by_level = None
        if sds.get(0):
            by_level, own = _along_x(each[0] / sds[0], w, sds[0], weights)
            cell = (own * (_N_CELLS / own.max())).astype(np.intp)
            mass = np.bincount(cell, weights)
            squares = np.bincount(cell, weighted((sds[0] * own) ** 2, weights))
            x_bars, mass = np.sqrt(squares[mass > 0] / mass[mass > 0]), mass[mass > 0]
        return cls(tuple(map(sds.get, given)), correlations, x_bars, mass / mass.sum(), by_level)

    def law_of_x(self, shape: SizedLaw, w: Array, weights: Array | None) -> ErrorLaw:
        """Return the law of errors of this shape in these readings, whose bars are unseen."""
        if self.by_level is None or not isinstance(shape, NormalLaw):
            return with_random_size(shape, self.x_bars, self.x_chances)
        usual = float(self.x_chances @ self.x_bars**2) ** 0.5
        response = UnseenBars(
            self.by_level, usual, sizes=self.x_bars / usual, chances=self.x_chances
        )
        return DependentLaw.of_rows(response, self.by_level.levels, w, weights)

    def completing(self, bars: ErrorBars, n_rows: int, correlations: bool) -> ErrorBars:
        """Return the bars, with these in the place of any that are missing."""
        *x_sd, y_sd = (
            sd if sd is not None or typical is None else np.broadcast_to(typical, n_rows)
            for sd, typical in zip([*bars.x_sd, bars.y_sd], self.sds, strict=True)
        )
        pairs = {(i, j): np.broadcast_to(r, n_rows) for i, j, r in self.correlations}
        return ErrorBars(x_sd, y_sd, pairs if correlations else bars.correlations)


def _along_x(
    relative: Array, w: Array, usual: float, weights: Array | None
) -> tuple[SdTable | None, Array]:
    """Return the function of the true x that these relative bars follow, and the bars over that."""
    if is_constant(w) or is_constant(relative):
        return None, relative
    # Wide bars spread their own readings, which the function would follow. So first ask whether the
    # bars go with the true x or its square, whose corrected powers hold no such spread.
    counts, spread = weighted(np.ones(len(w)), weights), spread_of(w, weights)
    x, bounded = (w - spread.mean) / spread.scale, 1 / (1 + relative**2)
    variances = (relative * usual / spread.scale) ** 2
    steady = first_weights(1 + variances, 0)  # Or a few wide bars' noise would hide any trend.
    powers = np.array([x, (x**2 - variances) / (1 + variances.min()), bounded])
    powers -= np.average(powers, axis=1, weights=counts * steady)[:, None]
    products = powers[:2] * powers[2] * steady
    if not ((products @ counts) ** 2 > _CLEARLY**2 * (products**2 @ counts)).any():
        return None, relative
    hats = Hats.along(w, weights)
    squares = Squares.of(hats, counts, relative**2, np.full(len(w), _DEGREES_OF_A_BAR))
    if not (fitted := fit_variance_function(squares, 1.0, lambda sd: usual * sd)):
        return None, relative
    return SdTable(hats.levels, fitted.sd), relative / np.sqrt(hats.spread(fitted.expected))

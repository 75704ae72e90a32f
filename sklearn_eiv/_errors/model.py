"""An error law together with the ways in which it may be wrong.

Each way is a `Variation`. A law that was estimated has one for each parameter, whose effect on a
result is carried by the delta method. A law that is known roughly has *alternatives*: other laws
that the user cannot rule out.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Self, cast

import numpy as np
from scipy import special

from .._kernels.algebra import total, weighted
from .._typing import Array, Index
from .dependent import DependentLaw, NormalResponse, SdFunction, SdTable, grid_of
from .empirical import DifferenceLaw, MixtureLaw, sample_law
from .law import CommonLaw, ErrorLaw, Variation
from .parametric import Bars, LaplaceLaw, NormalLaw, ShapedBars, law_of_means
from .variance_function import Hats, Squares, fit_variance_function

# The step of the finite differences through which an estimated law's uncertainty is carried.
STEP = 1e-6


@dataclass(frozen=True)
class ErrorModel:
    """The law of the error, and its own uncertainty.

    Attributes
    ----------
    law
        Of each row's W - X.
    reading
        Of one reading's error, where all readings share one.
    from_rows, influence
        Parameters that the rows themselves gave. Their errors are the means of `influence`,
        which has shape (parameters, rows).
    from_study
        Parameters from an independent study: uncorrelated, with one standard error as the unit.
    of_few_repeats
        A further such error in the size, which intervals need and tests of fit do not.
    alternatives
        Other laws that the user cannot rule out, each with the root of its prior weight.
    highest_frequency
        Past which the alternatives no longer span the plausible laws.
    sd_function
        The sd of one reading at each true value, where the rows showed that it changes.
    """

    law: ErrorLaw
    reading: CommonLaw | None = None
    from_rows: tuple[Variation, ...] = ()
    influence: Array = field(default_factory=lambda: np.empty((0, 0)))
    from_study: tuple[Variation, ...] = ()
    of_few_repeats: tuple[Variation, ...] = ()
    alternatives: tuple[Variation, ...] = ()
    highest_frequency: float = np.inf
    sd_function: SdFunction | None = None

    @property
    def variations(self) -> tuple[Variation, ...]:
        """All of them, in the order of the rows of every array of `changes`."""
        return (*self.from_rows, *self.from_study, *self.of_few_repeats, *self.alternatives)

    def under_alternatives(self, theta: Array, shifts: Array) -> Array:
        """Return θ = (-β, 1) for each variation, given how far one unit of each moves β.

        If an alternative is the truth, so is the β that it gives, and a change is taken there.
        """
        thetas = np.tile(theta, (len(shifts), 1))
        for k, alternative in enumerate(
            self.alternatives, start=len(shifts) - len(self.alternatives)
        ):
            thetas[k, :-1] -= shifts[k] / alternative.inverse_step
        return thetas

    def rescaled(self, factor: float) -> Self:
        """Return the same for ``factor * U``."""
        return replace(
            self._with_each_law(lambda law: law.rescaled(factor)),
            reading=self.reading and self.reading.rescaled(factor),
            highest_frequency=self.highest_frequency / factor,
            sd_function=self.sd_function and self.sd_function.rescaled(factor),
        )

    def take(self, rows: Index) -> Self:
        """Return the model of some rows."""
        influence = self.influence[:, rows] if self.influence.size else self.influence
        return replace(self._with_each_law(lambda law: law.take(rows)), influence=influence)

    def _with_each_law(self, change: Callable[[ErrorLaw], ErrorLaw]) -> Self:
        """Return the model with the rows' law changed, and that of every variation."""

        def changed(variations: tuple[Variation, ...]) -> tuple[Variation, ...]:
            return tuple(replace(v, law=v.law and change(v.law)) for v in variations)

        return replace(
            self,
            law=change(self.law),
            from_rows=changed(self.from_rows),
            from_study=changed(self.from_study),
            of_few_repeats=changed(self.of_few_repeats),
            alternatives=changed(self.alternatives),
        )

    def growth(self, variation: Variation) -> float:
        """Return the fraction by which a variation raises the mean variance of U."""
        variance = np.mean(self.law.variance)
        moved = np.mean((variation.law or self.law).variance)
        return float(moved / variance - 1) if variance else 0.0

    @property
    def least_multiple(self) -> float:
        """The least plausible multiple of a stated variance: twice as far as any alternative."""
        return (
            min(
                [
                    1.0,
                    *(
                        1 + alternative.growth + self.growth(alternative)
                        for alternative in self.alternatives
                    ),
                ]
            )
            ** 2
        )

    def with_covariate(self, other: "ErrorModel", covariate: int) -> Self:
        """Add the uncertainty of a noisy covariate's error. Only its variance matters."""

        def carried(variations: tuple[Variation, ...]) -> tuple[Variation, ...]:
            return tuple(
                Variation(
                    None,
                    v.inverse_step,
                    covariate=covariate,
                    growth=other.growth(v),
                    sd_factor=v.sd_factor,
                )
                for v in variations
            )

        influences = [model.influence for model in (self, other) if model.from_rows]
        return replace(
            self,
            from_rows=self.from_rows + carried(other.from_rows),
            influence=np.vstack(influences) if influences else self.influence,
            from_study=self.from_study + carried(other.from_study),
            of_few_repeats=self.of_few_repeats + carried(other.of_few_repeats),
            alternatives=self.alternatives
            + tuple(v for v in carried(other.alternatives) if abs(v.growth) > 1e-9),
        )


def known(law: ErrorLaw) -> ErrorModel:
    """Return the model of an error whose law is beyond doubt."""
    return ErrorModel(law, law if isinstance(law, CommonLaw) else None)


# --------------------------------------------------------------------------------------------------
# Laws estimated from data, with the uncertainty of the estimate.

# An empirical law is uncertain in every direction. This many polynomials in U are exact for
# equation (4) up to degree 6, and span the waves that the test uses.
_N_DIRECTIONS = 12
# The variance of normal squares is as uncertain as a chi-square with a degree for so many draws.
_DRAWS_FOR_A_DEGREE = 7
# A row's differences number the square of its readings. Up to this many readings all are taken.
# Past that, more add next to nothing, and each reading is paired with only a few others.
_ALL_PAIRS_UP_TO, _FEW_LAGS = 20, 2
# In standard errors of a variance function. A regression finds its corrected powers, and `STEP`
# would be lost in the rounding of that.
_FUNCTION_STEP = 1e-3


def with_estimated_variance(
    reading: CommonLaw, influence: Array, n_readings: Array | None = None
) -> ErrorModel:
    """Return a law of known shape, given each row's `influence` on the log of its variance."""
    return _from_rows(reading, [reading.rescaled(np.sqrt(1 + STEP))], influence[None], n_readings)


def allowing_for_few_repeats(model: ErrorModel, degrees: float) -> ErrorModel:
    """Return the model with more doubt of its size, if that has few degrees of freedom.

    A variance that came out too low has too low a standard error as well. So a 95% interval is
    widened until it reaches the variance's one-sided 95% limit, by the chi-square law.
    """
    to_the_limit = (degrees / special.chdtri(degrees, 0.95) - 1) / special.ndtri(0.975)
    if (lacking := to_the_limit**2 - 2 / degrees) <= 0:
        return model
    size = Variation(model.law.rescaled((1 + _FUNCTION_STEP) ** 0.5), lacking**0.5 / _FUNCTION_STEP)
    return replace(model, of_few_repeats=(size,))


def from_sample(errors: Array) -> ErrorModel:
    """Return the law of observed errors, whose mean was taken from them and from the readings."""
    law, _ = sample_law(errors, np.ones(len(errors)), len(errors))
    directions = _orthonormal_polynomials(law.centres, law.probabilities, _N_DIRECTIONS)
    # Beyond the mean, the standard errors rest on the high moments of these few errors. So they are
    # widened, as Student's t would widen an interval.
    widening = special.stdtrit(max(len(errors) / _DRAWS_FOR_A_DEGREE, 2), 0.975) / special.ndtri(
        0.975
    )
    inverse_step = 1 / (STEP * np.sqrt(len(errors)))
    # A mean that is too low leaves the readings too high by as much.
    mean = Variation(_reweighted(law, directions[0]), inverse_step, -STEP * float(errors.std()))
    others = (Variation(_reweighted(law, one), widening * inverse_step) for one in directions[1:])
    return ErrorModel(law, law, from_study=(mean, *others))


def from_pairs(errors: Array, true_values: Array) -> ErrorModel:
    """Return the law of calibrated readings, given those of a validation study less the truth.

    The line that calibrates them is uncertain too. Its height is the mean of the errors, so it
    moves with the first direction of their law, and its slope is uncorrelated with them all.
    """
    model, sd = from_sample(errors), float(errors.std())
    first, *others = model.from_study
    stretch = STEP * sd / float(true_values.std())
    slope = Variation(None, first.inverse_step, -stretch * float(true_values.mean()), stretch)
    return replace(model, from_study=(first, slope, *others))


def from_differences(readings: Array, n_readings: Array, weights: Array | None) -> ErrorModel:
    """Return the law of each row's mean reading, from differences within rows. NaN is a gap."""
    row, differences = _differences(readings, n_readings)
    weights = np.ones(len(readings)) if weights is None else weights
    half, atom = sample_law(differences, weights[row], weights @ (n_readings - 1))
    directions = _orthonormal_polynomials(half.centres**2, half.probabilities, _N_DIRECTIONS // 2)
    influence = np.reshape(
        [np.bincount(row, q[atom], len(readings)) for q in directions], (-1, len(readings))
    )
    law = replace(
        half,
        centres=np.r_[half.centres, -half.centres],
        sds=np.tile(half.sds, 2),
        probabilities=np.tile(half.probabilities, 2) / 2,
    )
    moved: list[CommonLaw] = [DifferenceLaw(_reweighted(law, np.tile(q, 2))) for q in directions]
    pairs_per_row = weights[row].sum() / weights.sum()
    return _from_rows(DifferenceLaw(law), moved, influence / pairs_per_row, n_readings)


def with_variance_function(
    w: Array, n_readings: Array, squares: Array, weights: Array | None
) -> ErrorModel | None:
    """Return the law of mean readings `w`, if the squares within rows change with their level."""
    degrees, bar = n_readings - 1.0, n_readings**-0.5
    counts, hats = weighted(1.0 * (degrees > 0), weights), Hats.along(w, weights)
    pooled = float(total(squares, weights) / (counts @ degrees))
    of_rows = Squares.of(hats, counts, squares / np.maximum(degrees, 1) / pooled, degrees)
    of_mean = np.sqrt(pooled * np.average(bar**2, weights=counts * degrees))
    if not (fitted := fit_variance_function(of_rows, 1.0, lambda sd: of_mean * sd)):
        return None

    table = SdTable(hats.levels, pooled**0.5 * fitted.sd)
    law = DependentLaw.of_rows(NormalResponse(table), grid_of(w, weights), w, weights, bar)
    variations, parts = [], fitted.law * fitted.sd / (fitted.law @ fitted.sd**2)
    for error in _FUNCTION_STEP * fitted.errors:
        moved = replace(table, sds=table.sds + pooled**0.5 * error)
        response = replace(cast(NormalResponse, law.response), function=moved)
        other = replace(law, response=response, sd=law.sd * (1 + parts @ error))
        variations.append(Variation(other, 1 / _FUNCTION_STEP))
    excess = squares / pooled - degrees * hats.spread(fitted.expected)
    influence = hats.spread(fitted.influence) * (excess * total(np.ones(len(w)), weights))
    return ErrorModel(law, NormalLaw(pooled**0.5), tuple(variations), influence, sd_function=table)


def _from_rows(
    reading: CommonLaw, moved: list[CommonLaw], influence: Array, n_readings: Array | None
) -> ErrorModel:
    law, *others = (
        one if n_readings is None else law_of_means(one, n_readings) for one in (reading, *moved)
    )
    variations = tuple(Variation(other, 1 / STEP) for other in others)
    return ErrorModel(law, reading, variations, influence)


def _differences(readings: Array, n_readings: Array) -> tuple[Array, Array]:
    """Return the row and the size of differences between readings in the same row."""
    present = np.take_along_axis(readings, np.argsort(np.isnan(readings), 1, kind="stable"), 1)
    place, count = np.arange(readings.shape[1]), n_readings[:, None]
    rows, sizes = [], []
    most = int(n_readings.max())
    for lag in range(1, (most // 2 if most <= _ALL_PAIRS_UP_TO else _FEW_LAGS) + 1):
        # Readings stand on a circle. Half way round it, each pair would be met twice.
        row, first = np.nonzero(place < np.where(2 * lag == count, lag, count * (2 * lag < count)))
        rows.append(row)
        sizes.append(np.abs(present[row, first] - present[row, (first + lag) % n_readings[row]]))
    return np.concatenate(rows), np.concatenate(sizes)


def _reweighted(law: MixtureLaw, direction: Array) -> MixtureLaw:
    probabilities = law.probabilities * (1 + STEP * direction)
    centres = law.centres - probabilities @ law.centres
    return replace(law, centres=centres, probabilities=probabilities)


def _orthonormal_polynomials(values: Array, probabilities: Array, count: int) -> Array:
    """Return the polynomials of degree 1 to `count` at `values`, or as many as exist."""
    values = values / np.abs(values).max()
    basis = np.ones((1, len(values)))
    for _ in range(count):
        candidate = values * basis[-1]
        for _ in range(2):  # The second pass removes the rounding errors of the first.
            candidate -= (basis @ (probabilities * candidate)) @ basis
        norm = np.sqrt(probabilities @ candidate**2)
        if norm < 1e-8:
            break
        basis = np.vstack([basis, candidate / norm])
    return basis[1:]


# --------------------------------------------------------------------------------------------------
# Errors that are known only roughly: other laws that the user cannot rule out.

# Gauss's three-point rule for a normal law has its outer points here.
SIZE_STEP = 3**0.5
# In units of 1 / sd U. Below this frequency symmetric laws differ in little but their fourth and
# sixth cumulants, which the panel spans; the uniform's characteristic function ends at 1.8.
_HIGHEST_FREQUENCY = 1.2


def with_uncertain_size(model: ErrorModel, laws: Sequence[ErrorLaw]) -> ErrorModel:
    """Add the laws `SIZE_STEP` standard errors below and above the stated size.

    Two finite steps, unlike a derivative, also span the bend in the size's effect, which a large
    sample can see.
    """
    moves = (Variation(law, (2 * SIZE_STEP**2) ** -0.5) for law in laws)
    alternatives = (replace(move, sd_factor=(1 + model.growth(move)) ** 0.5) for move in moves)
    return replace(model, alternatives=(*model.alternatives, *alternatives))


def with_uncertain_shape(model: ErrorModel) -> ErrorModel:
    """Add a panel of symmetric laws with the variance of the model's normal law."""
    law, widest = model.law, float(np.sqrt(np.max(model.law.variance)))
    if not widest:
        return model
    alternatives = tuple(
        Variation(
            ShapedBars(law.bar, shape, widest) if isinstance(law, Bars) else shape.rescaled(widest),
            inverse_step,
        )
        for shape, inverse_step in _panel()
    )
    return replace(
        model,
        alternatives=model.alternatives + alternatives,
        highest_frequency=_HIGHEST_FREQUENCY / widest,
    )


@cache
def _panel() -> tuple[tuple[CommonLaw, float], ...]:
    """Return symmetric laws of unit variance, each with the root of its prior weight.

    Together they give the kurtosis a prior sd near 5 about the normal's 3. A 95% interval then
    reaches Student's t with five degrees of freedom, whose kurtosis is 9, though the shifts are
    taken at an estimate that such tails have shrunk.
    """
    nodes, weights = np.polynomial.legendre.leggauss(24)
    uniform = MixtureLaw(np.sqrt(3) * nodes, np.zeros(24), weights / 2)
    panel: list[tuple[CommonLaw, float]] = [(uniform, 1.0), (LaplaceLaw(1.0), 0.8)]
    # Normal laws that are several times as wide with some chance.
    for chance, width, weight in ((0.2, 2.5, 0.7), (0.03, 4, 0.35)):
        law = MixtureLaw(np.zeros(2), np.array([1, width]), np.array([1 - chance, chance]))
        panel.append((law.rescaled(law.variance**-0.5), weight))
    return tuple(panel)

"""An error law together with the ways in which it may be wrong."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import comb
from typing import Self

import numpy as np

from .._typing import Array, Index
from .base import CommonLaw, ErrorLaw

# The step of the finite differences through which an estimated law's uncertainty is carried.
STEP = 1e-6


@dataclass(frozen=True)
class Variation:
    """The error, moved in one of its uncertain parameters.

    What the move changes in a result, times `gain`, is the effect of one unit of the parameter.
    """

    law: ErrorLaw | None  # None leaves the law of x's error as it is
    gain: float
    shift: float = 0.0  # the true x moves by shift + stretch × x
    stretch: float = 0.0
    covariate: int = 0  # the error variance of this noisy covariate grows by the fraction `growth`
    growth: float = 0.0
    sd_factor: float = 1.0  # of the error that moves, if its correlations with others stay

    def covariance_factors(self, n_noisy: int) -> tuple[Array, Array]:
        """Return what multiplies `Rows.u_covariance` and `Rows.v_covariance`."""
        of_u, others = (self.sd_factor if self.law else 1.0), np.ones(n_noisy + 1)
        of_v = np.ones((n_noisy + 1, n_noisy + 1))
        if self.growth:
            others[self.covariate] = self.sd_factor
            of_v = np.outer(others, others)
            of_v[self.covariate, self.covariate] = 1 + self.growth
        return of_u * others, of_v

    def table(self, law: ErrorLaw, order: int, frequencies: Array) -> Array:
        """Return the `table` of the stand-ins once `law` has been moved."""
        table = (self.law or law).table(order, frequencies)
        if not self.shift and not self.stretch:
            return table
        binomial = np.zeros((order + 1, order + 1))
        for j, k in zip(*np.triu_indices(order + 1), strict=True):
            binomial[j, k] = comb(k, j) * (1 + self.stretch) ** j * self.shift ** (k - j)
        return table @ binomial

    def standardised(self, centre: float, scale: float) -> Self:
        """Return the same move for (W - centre) / scale, with the law of the first row alone."""
        law = self.law and self.law.take(slice(0, 1)).standardised(centre, scale)
        return replace(self, law=law, shift=(self.shift + self.stretch * centre) / scale)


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
    rivals
        Other laws that the user cannot rule out, each with the root of its prior weight.
    highest_frequency
        Past which the rivals no longer span the plausible laws.
    """

    law: ErrorLaw
    reading: CommonLaw | None = None
    from_rows: tuple[Variation, ...] = ()
    influence: Array = field(default_factory=lambda: np.empty((0, 0)))
    from_study: tuple[Variation, ...] = ()
    rivals: tuple[Variation, ...] = ()
    highest_frequency: float = np.inf

    @property
    def variations(self) -> tuple[Variation, ...]:
        """All of them, in the order of the rows of every array of `changes`."""
        return (*self.from_rows, *self.from_study, *self.rivals)

    def under_rivals(self, theta: Array, shifts: Array) -> Array:
        """Return θ = (-β, 1) for each variation, given how far one unit of each moves β.

        If a rival is the truth, so is the β that it gives. A change is truer when taken there.
        """
        thetas = np.tile(theta, (len(shifts), 1))
        for k, rival in enumerate(self.rivals, start=len(shifts) - len(self.rivals)):
            thetas[k, :-1] -= shifts[k] / rival.gain
        return thetas

    def rescaled(self, factor: float) -> Self:
        """Return the same for ``factor * U``."""
        return replace(
            self._with_each_law(lambda law: law.rescaled(factor)),
            reading=self.reading and self.reading.rescaled(factor),
            highest_frequency=self.highest_frequency / factor,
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
            rivals=changed(self.rivals),
        )

    def growth(self, variation: Variation) -> float:
        """Return the fraction by which a variation raises the mean variance of U."""
        variance = np.mean(self.law.variance)
        moved = np.mean((variation.law or self.law).variance)
        return float(moved / variance - 1) if variance else 0.0

    @property
    def least_multiple(self) -> float:
        """The least multiple of a stated variance that is plausible: twice as far as its rivals."""
        return min([1.0, *(1 + rival.growth + self.growth(rival) for rival in self.rivals)]) ** 2

    def with_covariate(self, other: "ErrorModel", covariate: int) -> Self:
        """Add the uncertainty of a noisy covariate's error. Only its variance matters."""

        def carried(variations: tuple[Variation, ...]) -> tuple[Variation, ...]:
            return tuple(
                Variation(
                    None, v.gain, covariate=covariate, growth=other.growth(v), sd_factor=v.sd_factor
                )
                for v in variations
            )

        influences = [model.influence for model in (self, other) if model.from_rows]
        return replace(
            self,
            from_rows=self.from_rows + carried(other.from_rows),
            influence=np.vstack(influences) if influences else self.influence,
            from_study=self.from_study + carried(other.from_study),
            rivals=self.rivals + tuple(v for v in carried(other.rivals) if abs(v.growth) > 1e-9),
        )


def known(law: ErrorLaw) -> ErrorModel:
    """Return the model of an error whose law is beyond doubt."""
    return ErrorModel(law, law if isinstance(law, CommonLaw) else None)

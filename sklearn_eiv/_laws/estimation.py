"""Laws estimated from data, and how uncertain they are."""

from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np

from .._typing import Array
from .base import CommonLaw, ErrorLaw
from .empirical import DifferenceLaw, MixtureLaw, sample_law
from .grouped import law_of_means

# The step of the finite differences through which a law's uncertainty reaches a result.
NUDGE = 1e-6
# An empirical law is uncertain in every direction. This many polynomials in U are exact for
# equation (4) up to degree 6, and span the waves that the test uses.
_N_DIRECTIONS = 12


@dataclass(frozen=True)
class StatedLaw:
    """An error law with the uncertainty of its parameters.

    Attributes
    ----------
    law
        The law of each row's W - X.
    reading
        The law of one reading's error, where all readings share one.
    nudged
        `law` again, moved by `NUDGE` in each parameter. Empty where it is known.
    covariance
        Of the parameters' estimates.
    influence
        Shape (parameters, rows), where the rows themselves gave the estimates: their
        errors are then the means of these values.
    """

    law: ErrorLaw
    reading: CommonLaw | None = None
    nudged: tuple[ErrorLaw, ...] = ()
    covariance: Array = field(default_factory=lambda: np.empty((0, 0)))
    influence: Array | None = None

    @classmethod
    def from_rows(
        cls,
        reading: CommonLaw,
        nudged: list[CommonLaw],
        influence: Array,
        counts: Array | None,
    ) -> "StatedLaw":
        """Return a law whose parameters were estimated from the rows of the sample."""
        weighted = influence if counts is None else influence * counts
        size = influence.shape[1] if counts is None else counts.sum()
        return cls(reading, reading, tuple(nudged), weighted @ influence.T / size**2, influence)

    def averaged(self, n_readings: Array) -> "StatedLaw":
        """Return the same for rows that are each the mean of `n_readings` readings."""
        laws = [law_of_means(law, n_readings) for law in (self.law, *self.nudged)]  # type: ignore[arg-type]
        return replace(self, law=laws[0], nudged=tuple(laws[1:]))

    def rescaled(self, factor: float) -> "StatedLaw":
        """Return the same for ``factor * U``."""
        return replace(
            self,
            law=self.law.rescaled(factor),
            reading=self.reading and self.reading.rescaled(factor),
            nudged=tuple(law.rescaled(factor) for law in self.nudged),
        )


def with_estimated_variance(law: CommonLaw, influence: Array, counts: Array | None) -> StatedLaw:
    """Return a law of known shape, given each row's `influence` on the log of its variance."""
    return StatedLaw.from_rows(law, [law.rescaled(np.sqrt(1 + NUDGE))], influence[None], counts)


def from_sample(errors: Array) -> StatedLaw:
    """Return the law of centred, directly observed errors."""
    law, _ = sample_law(errors, np.ones(len(errors)), len(errors))
    directions = _orthonormal_polynomials(law.centres, law.probabilities, _N_DIRECTIONS)
    nudged = tuple(_reweighted(law, direction) for direction in directions)
    return StatedLaw(law, law, nudged, np.eye(len(nudged)) / len(errors))


def from_differences(readings: Array, counts: Array | None) -> StatedLaw:
    """Return one reading's law from all pairs of readings in a row. NaN marks a gap."""
    n_rows, n_columns = readings.shape
    first, second = np.array(list(combinations(range(n_columns), 2))).T
    differences = np.abs(readings[:, first] - readings[:, second])
    row, pair = np.nonzero(~np.isnan(differences))
    row_counts = np.ones(n_rows) if counts is None else counts
    n_independent = row_counts @ ((~np.isnan(readings)).sum(axis=1) - 1)
    half, atom = sample_law(differences[row, pair], row_counts[row], n_independent)
    directions = _orthonormal_polynomials(half.centres**2, half.probabilities, _N_DIRECTIONS // 2)
    pairs_per_row = row_counts[row].sum() / row_counts.sum()
    influence = np.reshape([np.bincount(row, q[atom], n_rows) for q in directions], (-1, n_rows))
    law = replace(
        half,
        centres=np.r_[half.centres, -half.centres],
        sds=np.tile(half.sds, 2),
        probabilities=np.tile(half.probabilities, 2) / 2,
    )
    nudged: list[CommonLaw] = [DifferenceLaw(_reweighted(law, np.tile(q, 2))) for q in directions]
    return StatedLaw.from_rows(DifferenceLaw(law), nudged, influence / pairs_per_row, counts)


def _reweighted(law: MixtureLaw, direction: Array) -> MixtureLaw:
    probabilities = law.probabilities * (1 + NUDGE * direction)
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

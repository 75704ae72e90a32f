"""Laws estimated from data, with the uncertainty of the estimate."""

from dataclasses import replace

import numpy as np

from .._typing import Array
from .base import CommonLaw
from .empirical import DifferenceLaw, MixtureLaw, sample_law
from .grouped import law_of_means
from .model import STEP, ErrorModel, Variation

# An empirical law is uncertain in every direction. This many polynomials in U are exact for
# equation (4) up to degree 6, and span the waves that the test uses.
_N_DIRECTIONS = 12
# A row's differences number the square of its readings. Up to this many readings all are taken.
# Past that, more add next to nothing, and each reading is paired with only a few others.
_ALL_PAIRS_UP_TO, _FEW_LAGS = 20, 2


def with_estimated_variance(
    reading: CommonLaw, influence: Array, n_readings: Array | None = None
) -> ErrorModel:
    """Return a law of known shape, given each row's `influence` on the log of its variance."""
    return _from_rows(reading, [reading.rescaled(np.sqrt(1 + STEP))], influence[None], n_readings)


def from_sample(errors: Array) -> ErrorModel:
    """Return the law of centred, directly observed errors."""
    law, _ = sample_law(errors, np.ones(len(errors)), len(errors))
    directions = _orthonormal_polynomials(law.centres, law.probabilities, _N_DIRECTIONS)
    gain = 1 / (STEP * np.sqrt(len(errors)))
    moves = tuple(Variation(_reweighted(law, direction), gain) for direction in directions)
    return ErrorModel(law, law, from_study=moves)


def from_pairs(errors: Array, true_values: Array) -> ErrorModel:
    """Return the law of calibrated readings, given those of a validation study less the truth.

    The line that calibrates them is uncertain too. Its height is the mean of the errors, so it
    moves with the first direction of their law, and its slope is uncorrelated with them all.
    """
    model, sd = from_sample(errors), float(errors.std())
    first, *others = model.from_study
    stretch = STEP * sd / float(true_values.std())
    # A line that is too low leaves the calibrated readings too high, by the mean error.
    height = replace(first, shift=-STEP * sd)
    slope = Variation(None, first.gain, -stretch * float(true_values.mean()), stretch)
    return replace(model, from_study=(height, slope, *others))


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

"""Stand-ins for every term and for Y at each frequency, as features times a table."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._errors.stand_ins import StandIns
from ..._model.rows import Rows
from ..._model.sample import Sample
from ..._typing import Array, Values


class Amplitudes:
    """Times exp(itW), ``table[t].T @ features`` has the mean of (terms, Y) exp(itW), given X.

    So ``features @ table[t] @ θ`` is a row's *amplitude*, and exp(itW) times it is its summand
    in f(t) (ψ̂(t) - φ̂(t | β)) of equation (6).

    Attributes
    ----------
    sample
        The sample whose terms these are.
    table
        Shape (frequencies, features, columns).
    changes
        How far one unit of each of the sample's variations moves the table.
    """

    def __init__(self, sample: Sample, frequencies: Array, resampled: bool = False) -> None:
        self.sample, self._frequencies = sample, frequencies
        law, variations = (
            (sample.law.simulated(), []) if resampled else (sample.law, sample.variations)
        )
        self._powers = StandIns(law, sample.design.degree, frequencies, variations)
        # A column with no x in it is multiplied by the stand-in for X^0, which is mostly just 1.
        self._constant = np.flatnonzero(self._powers.table[..., 0].any(axis=0))
        self.table = self._table(self._powers.table)
        n_noisy = sample.design.n_noisy
        self.changes = [
            variation.gain
            * (self._table(moved, variation.covariance_factors(n_noisy)[0]) - self.table)
            for variation, moved in zip(variations, self._powers.moved, strict=True)
        ]

    def features(self, rows: Rows, dtype: Any = np.float64) -> Array:
        """Return the features times the rows' weights, of shape (features, ..., rows)."""
        features = np.empty((self.table.shape[1], *rows.w.shape), dtype)
        self._fill(features, rows)
        if rows.weights is not None:
            features *= rows.weights.astype(dtype, copy=False)
        return features

    def explained(self, instruments: Array) -> Array | None:
        """Return the part of the instruments that the residuals were made orthogonal to."""
        return None

    def _fill(self, features: Array, rows: Rows) -> int:
        """Write the features, and return their number."""
        width = place = len(self._powers)
        of_w = self._powers.features(rows.w, rows.law, features[:width])
        for c in rows.c:
            np.multiply(of_w, c.astype(features.dtype), out=features[place : place + width])
            place += width
        place = self._fill_linear(features, place, [*rows.z, *rows.v, rows.y])
        for covariance in () if rows.u_covariance is None else rows.u_covariance:
            features[place], place = covariance, place + 1
        return place

    def _fill_linear(self, features: Array, place: int, columns: list[Array]) -> int:
        for column in columns:
            features[place] = column
            for k, constant in enumerate(self._constant[1:], start=1):
                np.multiply(features[place], features[constant], out=features[place + k])
            place += len(self._constant)
        return place

    def _table(self, powers: Array, of_u: Values = 1.0) -> Array:
        design, (count, width, _) = self.sample.design, powers.shape
        columns = np.eye(len(design) + 1)
        of_curve = np.zeros((count, 1 + design.n_multipliers, width, len(columns)), dtype=complex)
        for term, (power, multiplier) in enumerate(
            zip(design.function, design.multiplier, strict=True)
        ):
            of_curve[:, multiplier, :, term] = powers[..., power]
        parts = [
            of_curve.reshape(count, -1, len(columns)),
            self._linear_table(powers, columns[design.n_curve :]),
        ]
        if self.sample.raw.u_covariance is not None:
            # For jointly normal errors, E e exp(itU) = it cov(e, U) E exp(itU).
            parts.append(
                -1j * self._frequencies[:, None, None] * (columns[:, design.noisy] * of_u).T
            )
        return np.concatenate(parts, axis=1)

    def _linear_table(self, powers: Array, columns: Array) -> Array:
        constant = powers[:, None, self._constant, 0, None]
        return (columns[:, None] * constant).reshape(len(powers), -1, columns.shape[1])


class ProjectedAmplitudes(Amplitudes):
    """The same with many exact covariates projected out, so that they are no longer terms.

    A row's residual after the projection H is (1 - h) times its own, less Σ H_ij r_j over the
    other rows. Only the first shares an error with the row's wave, so only it is taken at
    frequency t. The summands then keep a mean of zero however many rows the covariates use up.
    """

    def __init__(self, sample: Sample, frequencies: Array, resampled: bool = False) -> None:
        self._projection, self._annihilator = sample.projection, sample.annihilator
        super().__init__(sample.allowing_for_covariates().without_exact(), frequencies, resampled)

    def explained(self, instruments: Array) -> Array:
        return self._projection.fitted(instruments)

    def _fill(self, features: Array, rows: Rows) -> int:
        rows = replace(rows, z=rows.z[:0])
        own = super()._fill(features, rows)
        plain = np.tensordot(self.table[0, :own].real, features[:own], (0, 0))
        from_others = self._projection.fitted(plain) - (1 - self._annihilator) * plain
        place = self._fill_linear(features, own, list(-from_others))
        features[:own] *= self._annihilator
        return place

    def _table(self, powers: Array, of_u: Values = 1.0) -> Array:
        others = self._linear_table(powers, np.eye(len(self.sample.design) + 1))
        return np.concatenate([super()._table(powers, of_u), others], axis=1)

"""Equation (6), and its values at a few frequencies taken as moment conditions, as in GMM.

Each row's score is exp(itW) times its *amplitude*, which is its corrected residual at frequency t.
At the true β its mean is zero for every t, whatever the laws of X and ε. The tests, the "fourier"
estimator and the local misfit all work from the mean, the Jacobian and the covariance of these
scores.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from .._errors.law import CorrectedPowers
from .._kernels.algebra import products, residual_direction, smallest_eigenvalue, squares, weighted
from .._kernels.waves import as_conditions, by_frequency, multiply_packed, pack, waves
from .._model.rows import BLOCK, Rows, product
from .._model.sample import Sample, Totals
from .._typing import Array, Values
from .corrected_score import MomentEquations, row_moments

# In units of 1 / sd X: the sd of the weight under which the pilot estimate is made.
PILOT_SCALE = 1.5
# Each interaction repeats every condition of the waves.
MOST_INTERACTIONS = 30
# So many rows tell the mean of their own squares.
_ENOUGH = 20_000


def equation_6(means: Array, table: Array) -> Array:
    """Return the transforms of each term and of Y, whose product with θ is f(t) (ψ̂(t) - φ̂(t | β)).

        f(t) φ̂(t | β) = Σ_k β_k × mean of b_k(W, t) exp(itW)
        f(t) ψ̂(t)     = mean of Y exp(itW)

    Here f is the error's characteristic function. `means` holds the mean of exp(itW) times each
    feature of a row, and `table` makes the corrected terms b_k and Y of those features. The shapes
    are (t, samples, features) and (t, features, columns).
    """
    return means @ table


class Amplitudes:
    """The features of a row, and the table that makes its corrected terms and Y of them.

    So ``features @ table[t] @ θ`` is the row's amplitude at frequency t.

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
        self._powers = CorrectedPowers(law, sample.design.degree, frequencies, variations)
        # A column with no x in it is multiplied by b_0, which is mostly just 1.
        self._constant = np.flatnonzero(self._powers.table[..., 0].any(axis=0))
        self.table = self._table(self._powers.table)
        n_noisy = sample.design.n_noisy
        self.changes = [
            variation.inverse_step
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


class Observed(NamedTuple):
    """The conditions in the sample itself."""

    theta: Array  # (-β, 1) for the free coefficients, at which the rest is taken
    moments: Array  # the mean of each instrument times each free term, and times Y
    changes: Array  # how far one unit of each of the sample's variations moves the mean

    @property
    def jacobian(self) -> Array:
        """How much the mean score falls for each unit of each free coefficient."""
        return self.moments[:, :-1]


class Block(NamedTuple):
    """Some rows, with their features and their packed waves."""

    rows: Rows
    features: Array
    waves: Array


class WaveConditions:
    """One condition for each covariate, and one for each wave times each multiplier.

    The waves are packed: 1, then the cosine and the sine of each frequency in turn.

    Attributes
    ----------
    free
        The place of the free coefficients among all of the sample's.
    n_low
        The number of conditions that come before the high frequencies.
    """

    _is_resampled = False

    def __init__(self, sample: Sample, frequencies: Frequencies, projects: bool = False) -> None:
        self.frequencies, self.projects = frequencies, projects or sample.has_many_covariates
        kind = ProjectedAmplitudes if self.projects else Amplitudes
        self._terms = kind(sample.on_lattice, frequencies.values, self._is_resampled)
        self._sample = self._terms.sample
        design = self._design = self._sample.design
        kept = np.arange(len(sample.design) + 1)
        kept = np.delete(kept, sample.design.exact) if self.projects else kept
        self.free = kept[design.free[:-1]]
        self.n_covariates, self.n_copies = design.n_exact + design.n_noisy, 1 + design.n_multipliers
        self.n_low = self.n_covariates + self.n_copies * (2 * frequencies.n_low - 1)
        self._table = self._terms.table @ design.constraint
        self._packed_table = pack(self._table)
        # A noisy covariate shares its error with the residual, as it does in equation (4).
        self._equations = MomentEquations(self._sample) if design.n_noisy else None

    def weights(self, scale: float, *, low_only: bool = False) -> Array:
        """Return each condition's weight in T(β), for a normal w with sd `scale` / sd X."""
        by_wave = np.repeat(self.frequencies.weights(scale, low_only=low_only), 2)[1:]
        return np.concatenate([np.ones(self.n_covariates), np.repeat(by_wave, self.n_copies)])

    def observe(self, coef: Array | None = None) -> Observed:
        """Return the conditions at `coef`, or at the pilot estimate, from one pass."""
        design, size = self._design, self._sample.size
        sums, feature_squares = self._sums(self._blocks())
        moments = self._moments(sums / size, self._table)
        if self._equations:
            excess = self._equations.excess[design.noisy.start : -1]
            moments[design.n_exact : self.n_covariates] -= excess @ design.constraint
        theta = self._pilot(moments, feature_squares) if coef is None else self.theta_of(coef)
        changes = self._changes(sums / size, np.tile(theta, (len(self._terms.changes), 1)))
        if self._sample.error.alternatives:
            root = np.sqrt(self.weights(PILOT_SCALE))[:, None]
            shifts = np.linalg.lstsq(root * moments[:, :-1], root * changes.T)[0].T
            changes = self._changes(
                sums / size, self._sample.error.under_alternatives(theta, shifts)
            )
        return Observed(theta, moments, changes)

    def _changes(self, means: Array, thetas: Array) -> Array:
        """Return how far one unit of each variation moves the mean score, at its own θ."""
        design, changes = self._design, np.zeros((len(thetas), len(means)))
        thetas = thetas @ design.constraint.T
        for change, table, theta in zip(changes, self._terms.changes, thetas, strict=True):
            change[:] = self._moments(means, table) @ theta
        if self._equations:
            by_excess = self._equations.changes(thetas, of_excess=1.0, of_naive=0.0)
            changes[:, design.n_exact : self.n_covariates] += by_excess[:, design.noisy.start : -1]
        return changes

    def moved(self, units: Array) -> Self:
        """Return the conditions under the law moved by these `units` of each variation."""
        twin = copy(self)
        twin._table = (
            self._table + np.tensordot(units, self._terms.changes, 1) @ self._design.constraint
        )
        twin._packed_table = pack(twin._table)
        return twin

    def theta_of(self, coef: Array) -> Array:
        """Return θ for the free ones among these coefficients."""
        return np.append(-coef[self.free], 1)

    def scores(self, theta: Array) -> Iterator[tuple[Rows, Array]]:
        """Yield the sample's rows with their scores, of shape (conditions, rows)."""
        design = self._design
        for block in self._blocks():
            rows, amplitudes = block.rows, self._amplitudes(block, self._packed_table @ theta)
            scores = self._scores(block, amplitudes)
            if self._equations:
                coef = -(design.constraint @ theta)[:-1]
                excess = row_moments(rows, design, self._equations.powers, coef).noisy_excess
                if excess is not None:
                    weights = product(rows.weights, rows.annihilator)
                    scores[design.n_exact : self.n_covariates] -= weighted(excess[:-1], weights)
            yield rows, scores

    def own_squares(self, whitener: Array) -> Array:
        """Return the part of J'J that is each row's own square, for J = whitener × the Jacobian."""
        design, sample, sums, size = self._design, self._sample, np.zeros(()), 0.0
        # A term is a power of x times a factor, so the powers' scores give the columns of J. That
        # leaves out the errors of noisy covariates, and what a projection takes from a factor.
        powers = np.r_[design.function, np.zeros(len(design) - design.n_curve, dtype=int)]
        mixes = np.moveaxis(pack(self._terms.table)[..., : len(design.basis)], -1, 0)
        some = sample.take(None if self.projects else sample.representative_rows(_ENOUGH))
        for rows in [some] if self.projects else some.blocks(BLOCK // self.n_copies):
            block, factors = self._block(rows), design.terms(np.ones((len(mixes), len(rows))), rows)
            columns = [whitener @ self._scores(block, self._amplitudes(block, m)) for m in mixes]
            part = np.empty((len(design), len(design)))
            for k, column in enumerate(columns):
                inner = np.array([np.einsum("ij,ij->j", column, other) for other in columns])
                part[powers == k] = (
                    weighted(factors[powers == k], rows.counts) @ (factors * inner[powers]).T
                )
            sums, size = sums + part, size + rows.size
        free = design.constraint[:-1, :-1]
        return free.T @ sums @ free / (size * sample.size)

    def totals(self, theta: Array, keep_rows: bool = False) -> Totals:
        """Return the totals of the sample's scores."""
        totals = Totals(self._sample.sampling, keep_rows)
        for rows, scores in self.scores(theta):
            totals.add(rows, scores)
        return totals

    def instruments(self) -> Iterator[tuple[Rows, Array]]:
        """Yield the sample's rows with the derivatives of their scores in Y."""
        for rows, _, packed in self._blocks():
            instruments = self._conditions(rows, packed[0], packed)
            explained = self._terms.explained(instruments)
            left = instruments if explained is None else instruments - explained
            yield rows, weighted(left, rows.weights)

    def _blocks(self) -> Iterator[Block]:
        # A projection needs all the rows at once.
        for rows in [self._sample.take()] if self.projects else self._sample.blocks():
            yield self._block(rows)

    def _block(self, rows: Rows, dtype: Any = np.float64) -> Block:
        packed = waves(rows.w, self.frequencies.step, self.frequencies.multiples, dtype)
        return Block(rows, self._terms.features(rows, dtype), packed)

    def _covariates(self, rows: Rows) -> Array:
        return rows.v if self.projects else np.concatenate([rows.z, rows.v])

    def _copies(self, rows: Rows, by_wave: Array) -> Array:
        """Return each wave's values alone, and times each multiplier."""
        if self.n_copies == 1:
            return by_wave
        copies = [by_wave, *(by_wave * c.astype(by_wave.dtype) for c in rows.c)]
        return np.stack(copies, axis=1).reshape(-1, *by_wave.shape[1:])

    def _conditions(self, rows: Rows, at_zero: Array, by_wave: Array) -> Array:
        """Lay out values in the order of the conditions."""
        if not self.n_covariates:
            return self._copies(rows, by_wave)
        by_covariate = [at_zero * z for z in self._covariates(rows).astype(at_zero.dtype)]
        return np.concatenate([by_covariate, self._copies(rows, by_wave)])

    def _sums(self, blocks: Iterable[Block]) -> tuple[Array, Array]:
        """Return the sums of each instrument times each feature, and of the features' products."""
        sums = feature_squares = np.zeros(())
        for rows, features, packed in blocks:
            counted = weighted(features, rows.counts)
            block = products(self._copies(rows, packed), counted)
            if self.n_covariates:
                by_covariate = counted @ self._covariates(rows).T.astype(counted.dtype)
                block = np.concatenate([np.moveaxis(by_covariate, 0, -1), block], axis=-2)
            sums, feature_squares = sums + block, feature_squares + squares(features, rows.counts)
        return sums, feature_squares

    def _moments(self, sums: Array, table: Array) -> Array:
        """Turn each instrument's sums over the features into its sums over the terms and Y."""
        of_covariates, of_waves = np.split(sums, [self.n_covariates], axis=-2)
        transforms = equation_6(by_frequency(of_waves, len(table)), table)
        by_wave = as_conditions(transforms, sums.shape[:-2])
        return np.concatenate([of_covariates @ table[0].real, by_wave], axis=-2)

    def _pilot(self, moments: Array, feature_squares: Array) -> Array:
        """Return θ for the β that minimises T(β) over its own expected noise.

        This is the idea of limited-information estimators. The plain minimiser shrinks the
        curve, because a flatter curve makes less noise, and so understates the scores' variance.
        """
        weights, width = self.weights(PILOT_SCALE), moments.shape[-1]
        signal = moments.swapaxes(-1, -2) @ (weights[:, None] * moments)
        by_wave = self.n_copies * weights[self.n_covariates :: self.n_copies]
        by_wave[0] += self.n_covariates
        parts = self._packed_table.swapaxes(0, 1) * np.sqrt(by_wave)[:, None]
        spread = feature_squares @ parts.reshape(len(parts), -1)
        noise = parts.reshape(-1, width).T @ spread.reshape(*spread.shape[:-2], -1, width)
        return residual_direction(
            signal - smallest_eigenvalue(signal, noise)[..., None, None] * noise
        )

    @staticmethod
    def _amplitudes(block: Block, mix: Array) -> Array:
        """Return each row's amplitudes, packed, from their `mix` of the features."""
        amplitudes = np.empty((mix.shape[-2], *block.rows.w.shape), mix.dtype)
        np.matmul(mix, block.features.swapaxes(0, -2), out=amplitudes.swapaxes(0, -2))
        return amplitudes

    def _scores(self, block: Block, amplitudes: Array) -> Array:
        rows, _, packed = block
        scores = self._conditions(rows, amplitudes[0], multiply_packed(amplitudes, packed))
        if self.projects:
            # This part sums to zero, and would only overstate the variance.
            explained = self._terms.explained(self._conditions(rows, packed[0], packed))
            scores -= explained * amplitudes[0]
        return scores


# --------------------------------------------------------------------------------------------------
# The frequencies at which T(β) is taken, and their weights.

# In units of 1 / sd X: the spacing of the low frequencies.
_STEP = 0.6
# In units of 1 / the lattice's step h. Rounding confuses t with t - 2π/h; below this frequency
# the error's own blur hides that, and rounding acts as one more independent error.
_LATTICE_LIMIT = 1.5


@dataclass(frozen=True)
class Frequencies:
    """Multiples of one frequency, from zero. The first `n_low` are consecutive."""

    step: float
    multiples: tuple[int, ...]
    n_low: int

    @property
    def values(self) -> Array:
        """The frequencies themselves."""
        return self.step * np.array(self.multiples)

    def weights(self, scale: float, *, low_only: bool = False) -> Array:
        """Return each frequency's weight in T(β), for a normal w with sd `scale` / sd X."""
        weights = self._widths * np.exp(-0.5 * (_STEP * np.array(self.multiples) / scale) ** 2)
        if low_only:
            weights[self.n_low :] = 0
        return weights / weights.sum()

    @cached_property
    def _widths(self) -> Array:
        widths = np.gradient(np.array(self.multiples, dtype=float))
        widths[0] /= 2
        return widths


def choose_frequencies(sample: Sample) -> Frequencies:
    """Return the frequencies of the test and of the Fourier estimator."""
    degree = sample.design.degree
    # The low frequencies are close, to tell curves from polynomials. The three high ones
    # are as far apart as the range of X allows without a blind spot between them.
    n_low = max(4, degree // 2 + 3)
    high = range(n_low + 2, n_low + 9, 3)
    # A polynomial of higher degree can follow faster waves, so the test must look higher.
    step = _STEP * np.sqrt(max(degree / 3, 1)) / sample.true_x_sd
    step = trusted_up_to(sample, step * high[-1]) / high[-1]
    limit = highest_frequency(sample)
    step = min(step, limit / (n_low - 1))
    return Frequencies(step, (*range(n_low), *(k for k in high if k * step <= limit)), n_low)


def highest_frequency(sample: Sample) -> float:
    """Return the frequency past which the stated law does not describe the error."""
    by_lattice = _LATTICE_LIMIT / sample.lattice if sample.lattice else np.inf
    return min(by_lattice, sample.error.highest_frequency * sample.units.w_scale)


def trusted_up_to(sample: Sample, wanted: float) -> float:
    """Return `wanted`, or less if an estimated characteristic function is lost in noise first."""
    ladder = wanted * np.linspace(0, 1, 65)[1:]
    trusted = sample.law.trusted(ladder)
    return wanted if trusted.all() else float(ladder[max(int(np.argmin(trusted)) - 1, 0)])


# --------------------------------------------------------------------------------------------------
# The wave conditions of many resamples at once.


class Resampled(NamedTuple):
    """The conditions in a block of resamples, each at its own pilot estimate."""

    mean: Array
    jacobian: Array
    covariance: Array  # of the leading conditions of `mean`, about zero
    variance: Array  # of all. Past the leading ones, only a cosine's and its sine's sum holds


class ResampledConditions(WaveConditions):
    """The conditions under the law that resamples are drawn from.

    A block of resamples comes in chunks that fit in cache. The sums are taken chunk by chunk,
    and the algebra on them is done once for the block.
    """

    _is_resampled = True

    def moments(self, chunks: Sequence[Rows]) -> Array:
        """Return `Observed.moments` for each resample."""
        sums = [self._sums(self._blocks_of(chunk))[0] for chunk in chunks]
        return self._moments(np.concatenate(sums) / len(chunks[0]), self._table)

    def at_pilots(self, chunks: Sequence[Rows], dtype: Any, all_covariances: bool) -> Resampled:
        """Return each resample's conditions at its own pilot estimate.

        Unless `all_covariances` are wanted, the high frequencies only get their variances,
        which need no product with a wave.
        """
        size, kept, firsts = len(chunks[0]), [], []
        for chunk in chunks:
            kept.append(self._blocks_of(chunk, dtype))
            firsts.append(self._sums(kept[-1]))
        sums, feature_squares = map(np.concatenate, zip(*firsts, strict=True))
        moments = self._moments(sums / size, self._table)
        theta = self._pilot(moments, feature_squares)
        mixes = np.tensordot(theta, self._packed_table, (1, 2)).astype(dtype)

        n_leading, n_waves = self.n_low, 2 * self.frequencies.n_low - 1
        if all_covariances or self.projects or self.n_copies > 1:
            n_leading, n_waves = moments.shape[1], mixes.shape[1]
        covariance = np.zeros((len(theta), n_leading, n_leading))
        high, start = mixes[:, n_waves:].astype(float), 0
        # Sums of squares lose the digits of a tiny noise, which is what double precision is for.
        from_sums = dtype == np.float32
        variance = np.vecdot(high @ feature_squares, high) * from_sums
        for chunk, blocks in zip(chunks, kept, strict=True):
            these = slice(start, start := start + len(chunk.w))
            for block in blocks:
                low = self._amplitudes(block, mixes[these, :n_waves])
                covariance[these] += squares(self._scores(block, low))
                if not from_sums:
                    amplitudes = self._amplitudes(block, high[these])
                    variance[these] += np.vecdot(amplitudes, amplitudes).T
        variance = np.hstack([covariance.diagonal(axis1=1, axis2=2), variance])
        mean = (moments @ theta[..., None])[..., 0]
        return Resampled(mean, moments[..., :-1], covariance / size**2, variance / size**2)

    def _blocks_of(self, chunk: Rows, dtype: Any = np.float64) -> list[Block]:
        parts = [chunk] if self.projects else chunk.blocks()
        return [self._block(rows, dtype) for rows in parts]

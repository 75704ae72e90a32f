"""The terms of T(β) at a few frequencies, taken as moment conditions.

Each row gives exp(itW) times an unbiased stand-in for Y - g(X) - Z·γ. At the true β its mean
is zero for every t, whatever the laws of X and ε. The adaptive test, the multiplier test and
the "fourier" estimator all work from the mean and the covariance of these terms.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._typing import Array
from .arrays import Workspace, products, residual_direction, squares
from .basis import Basis
from .sample import Data, Rows, Sample
from .waves import waves

# In units of 1 / sd X: the spacing of the low frequencies, and the first estimate's weight.
_STEP = 0.6
_PILOT_SCALE = 1.5
# Up to this many rows, a resample's waves are kept from the first pass for the second.
_KEPT_ROWS = 2**17


class Conditions(NamedTuple):
    """The conditions for one sample, or for each of a block of resamples."""

    coef: Array  # a first estimate
    mean: Array  # of the terms, at `coef`
    slope: Array  # how much `mean` falls for each unit of each coefficient
    covariance: Array  # of `mean`, about zero
    law_changes: Array  # of `mean`, under each of the sample's nudged laws


class _Block(NamedTuple):
    rows: Rows
    features: Array
    waves: Array  # cosines and sines in turn: (2 * frequencies, ..., rows)


class FourierConditions:
    """Builds the conditions: one for each covariate, then cosine and sine at each frequency.

    The sine at frequency zero is kept, and is always zero, so that the layout is regular.
    `like` gives the error law of resamples, where it is not the sample's own.
    """

    def __init__(self, sample: Sample, degree: int, like: Rows | None = None) -> None:
        # The low frequencies are close, to tell curves from polynomials. The three high ones
        # are as far apart as the range of X allows without a blind spot between them.
        self._n_low = max(4, degree // 2 + 3)
        self._multiples = [*range(self._n_low), *range(self._n_low + 2, self._n_low + 9, 3)]
        # A polynomial of higher degree can follow faster waves, so the test must look higher.
        self._unit = np.sqrt(max(degree / 3, 1)) / sample.x_sd
        shares = np.linspace(0, 1, 65)[1:]
        trusted = sample.head.law.trusted(shares * _STEP * self._unit * self._multiples[-1])
        if not trusted.all():
            self._unit *= shares[max(int(np.argmin(trusted)) - 1, 0)]
        self.frequencies = _STEP * self._unit * np.array(self._multiples)
        self._basis = Basis(sample.head if like is None else like, degree, self.frequencies)
        self._n_covariates = len(sample.head.z)
        table = self._basis.table
        # The table's real and imaginary parts in turn: (features, 2 * frequencies, columns).
        self._parts = (
            np.stack([table.real, table.imag], axis=1)
            .reshape(-1, *table.shape[1:])
            .swapaxes(0, 1)
            .copy()
        )
        self._pilot_weights = self.weights(_PILOT_SCALE)

    def weights(self, scale: float, *, low_only: bool = False) -> Array:
        """Return each condition's weight in T(β), for a normal w with sd `scale` / sd X."""
        widths = np.gradient(self.frequencies)
        widths[0] /= 2
        weights = widths * np.exp(-0.5 * (self.frequencies / (scale * self._unit)) ** 2)
        if low_only:
            weights[self._n_low :] = 0
        return np.concatenate([np.ones(self._n_covariates), np.repeat(weights / weights.sum(), 2)])

    def of_sample(self, sample: Sample) -> Conditions:
        """Return the conditions at a first estimate of β, from two passes over the rows."""
        work, size = Workspace(), sample.size
        sums, feature_squares = self._first_pass(self._blocks(sample, work))
        moments = self._moments(sums / size, self._basis.table)
        theta = self._pilot(moments, feature_squares / size**2)
        recipe = self._recipe(theta)
        total, gram = self._second_pass(self._blocks(sample, work), recipe, work)
        changes = [
            self._moments(sums / size, self._basis.table_for(law) - self._basis.table) @ theta
            for law in sample.nudged_laws()
        ]
        law_changes = np.reshape(changes, (-1, len(total)))
        covariance = sample.with_law_uncertainty(gram, law_changes)
        return Conditions(-theta[:-1], total / size, moments[:, :-1], covariance, law_changes)

    def of_resamples(self, chunks: Sequence[Rows], work: Workspace) -> Conditions:
        """Return the same for a block of resamples, which comes in chunks that fit in cache.

        In single precision, the covariance of the high frequencies is left out: only the
        variance of each cosine and sine together is filled in, from the first pass.
        """
        size, keep = len(chunks[0]), len(chunks[0]) <= _KEPT_ROWS
        kept, firsts = [], []
        for k, chunk in enumerate(chunks):
            kept.append(list(self._blocks(chunk, work.part(k), separately=True)) if keep else [])
            firsts.append(self._first_pass(kept[k] or self._blocks(chunk, work)))
        sums, feature_squares = map(np.concatenate, zip(*firsts, strict=True))
        moments = self._moments(sums / size, self._basis.table)
        theta = self._pilot(moments, feature_squares / size**2)
        recipe = self._recipe(theta)

        mean = (moments @ theta[..., None])[..., 0]
        covariance = np.zeros((*mean.shape, mean.shape[-1]))
        diagonal = np.arange(self._n_covariates, mean.shape[-1])
        covariance[:, diagonal, diagonal] = np.vecdot(recipe @ feature_squares, recipe)
        if work.dtype == np.float32:
            recipe = recipe[:, : 2 * self._n_low]
        exact, start = self._n_covariates + recipe.shape[1], 0
        for chunk, blocks in zip(chunks, kept, strict=True):
            these = slice(start, start := start + len(chunk.w))
            total, gram = self._second_pass(
                blocks or self._blocks(chunk, work), recipe[these], work
            )
            mean[these, :exact], covariance[these, :exact, :exact] = total / size, gram
        return Conditions(-theta[:, :-1], mean, moments[..., :-1], covariance / size**2, None)

    def _blocks(self, data: Data, work: Workspace, separately: bool = False) -> Iterator[_Block]:
        for k, rows in enumerate(data.blocks()):
            space = work.part(k) if separately else work
            features = self._basis.weighted_features(rows, space)
            pairs = waves(rows.w, self.frequencies[1], self._multiples, space)
            yield _Block(rows, features, pairs.reshape(-1, *rows.w.shape))

    def _first_pass(self, blocks: Iterable[_Block]) -> tuple[Array, Array]:
        """Return the sums of each instrument times each feature, and of the features' products."""
        sums = feature_squares = np.zeros(())
        for rows, features, pairs in blocks:
            counted = features if rows.counts is None else features * rows.counts
            block = products(pairs, counted)
            if self._n_covariates:
                by_covariate = np.moveaxis(counted @ rows.z.T.astype(counted.dtype), 0, -1)
                block = np.concatenate([by_covariate, block], axis=-2)
            sums, feature_squares = sums + block, feature_squares + squares(features, rows.counts)
        return sums, feature_squares

    def _moments(self, sums: Array, table: Array) -> Array:
        """Return the mean of each instrument times (1, X, ..., X^p, Z, Y)."""
        first = self._n_covariates
        transform = sums[..., first::2, :] + 1j * sums[..., first + 1 :: 2, :]
        # With the frequency first, one matrix product serves the whole block of resamples.
        flat = transform.reshape(-1, *transform.shape[-2:]).swapaxes(0, 1)
        values = (flat @ table).swapaxes(0, 1).reshape(*transform.shape[:-1], -1)
        result = np.empty((*sums.shape[:-1], table.shape[-1]))
        result[..., :first, :] = sums[..., :first, :] @ table[0].real
        result[..., first::2, :], result[..., first + 1 :: 2, :] = values.real, values.imag
        return result

    def _pilot(self, moments: Array, feature_squares: Array) -> Array:
        """Return (-β, 1) for the β that minimises T(β) over its own expected noise.

        This is the idea of limited-information estimators. The plain minimiser shrinks the
        curve, because a flatter curve makes less noise, and so understates the terms' variance.
        """
        weights, width = self._pilot_weights, moments.shape[-1]
        signal = moments.swapaxes(-1, -2) @ (weights[:, None] * moments)
        by_wave = weights[self._n_covariates :].copy()
        by_wave[0] += self._n_covariates
        parts = self._parts * np.sqrt(by_wave)[:, None]
        spread = feature_squares @ parts.reshape(len(parts), -1)
        noise = parts.reshape(-1, width).T @ spread.reshape(*spread.shape[:-2], -1, width)
        return residual_direction(signal - _smallest_root(signal, noise)[..., None, None] * noise)

    def _recipe(self, theta: Array) -> Array:
        """Return how the features combine into each term's amplitude, real part then imaginary."""
        n_features, n_waves, width = self._parts.shape
        flat = theta @ self._parts.reshape(-1, width).T
        return flat.reshape(*theta.shape[:-1], n_features, n_waves).swapaxes(-1, -2)

    def _second_pass(
        self, blocks: Iterable[_Block], recipe: Array, work: Workspace
    ) -> tuple[Array, Array]:
        """Return the sums of the terms, and of their products with each other and the influence."""
        first, n_waves = self._n_covariates, recipe.shape[-2]
        recipe = np.ascontiguousarray(recipe, dtype=work.dtype)
        idle, last, gram = first + 1, first + n_waves, np.zeros(())
        for rows, features, pairs in blocks:
            amplitude = work.get("amplitude", n_waves, *rows.w.shape)
            np.matmul(recipe, features.swapaxes(0, -2), out=amplitude.swapaxes(0, -2))
            extra = 0 if rows.influence is None else len(rows.influence)
            terms = work.get("terms", last + extra, *rows.w.shape)
            for k, covariate in enumerate(rows.z):
                np.multiply(amplitude[0], covariate.astype(work.dtype), out=terms[k])
            # The sine at frequency zero is idle, so it collects the plain sums.
            terms[first], terms[idle] = amplitude[0], 1
            real, imaginary = amplitude[2::2], amplitude[3::2]
            cosine, sine = pairs[2:n_waves:2], pairs[3:n_waves:2]
            cosine_terms, sine_terms = terms[first + 2 : last : 2], terms[first + 3 : last : 2]
            np.multiply(real, cosine, out=cosine_terms)
            np.multiply(real, sine, out=sine_terms)
            cosine_terms -= np.multiply(imaginary, sine, out=real)
            sine_terms += np.multiply(imaginary, cosine, out=real)
            if extra:
                terms[last:] = rows.influence
            gram = gram + squares(terms, rows.counts)
        total = gram[..., idle, :last].copy()
        total[..., idle] = gram[..., idle, :] = gram[..., :, idle] = 0
        return total, gram


def _smallest_root(signal: Array, noise: Array) -> Array:
    """Return the smallest root k of det(signal - k noise) = 0."""
    scale = 1 / np.sqrt(np.maximum(noise.diagonal(axis1=-2, axis2=-1), 1e-300))
    scale = scale[..., None] * scale[..., None, :]
    values, vectors = np.linalg.eigh(noise * scale)
    # The floor stands in for noise that rounding has hidden.
    frame = vectors / np.sqrt(np.maximum(values, 1e-12))[..., None, :]
    roots = np.linalg.eigvalsh(frame.swapaxes(-1, -2) @ (signal * scale) @ frame)
    return np.maximum(roots[..., 0], 0)

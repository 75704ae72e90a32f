"""The terms of T(β) at a few frequencies, taken as moment conditions.

Each row gives exp(itW) times an unbiased stand-in for Y - g(X) - Z·γ. At the true β its mean
is zero for every t, whatever the laws of X and ε. The adaptive test, the multiplier test and
the "fourier" estimator all work from the mean and the covariance of these terms.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .._typing import Array
from .basis import Basis, Workspace, products
from .moments import solve
from .sample import Data, Rows, Sample
from .waves import waves

# In units of 1 / sd X: the spacing of the frequencies, and the weight of the first estimate.
_STEP = 0.5
_PILOT_SCALE = 1.5
# Rows in a block. Each takes some seventy values of scratch space.
_LENGTH = 6144


class Conditions(NamedTuple):
    """The conditions for one sample, or for each of a block of resamples."""

    coef: Array  # a first estimate
    mean: Array  # of the terms, at `coef`
    slope: Array  # how much `mean` falls for each unit of each coefficient
    gram: Array  # sums of products of the terms, and of any influence on the law
    sums: Array  # of each instrument times each feature, over the number of rows


class _Block(NamedTuple):
    rows: Rows
    features: Array
    waves: Array  # cosines and sines in turn: (2 * frequencies, ..., rows)


class FourierConditions:
    """Builds the conditions: cosine and sine at each frequency, then one for each covariate.

    The sine at frequency zero is kept, and is always zero, so that the layout is regular.
    `like` gives the error law of resamples, where it is not the sample's own.
    """

    def __init__(self, sample: Sample, degree: int, like: Rows | None = None) -> None:
        self.degree = degree
        self.multiples = [*range(5), *range(5, 2 * max(degree, 6) + 4, 2)]
        # A polynomial of higher degree can follow faster waves, so the test must look higher.
        self.unit = np.sqrt(max(degree / 3, 1)) / sample.x_sd
        shares = np.linspace(0, 1, 65)[1:]
        trusted = sample.head.law.trusted(shares * _STEP * self.unit * self.multiples[-1])
        if not trusted.all():
            self.unit *= shares[max(int(np.argmin(trusted)) - 1, 0)]
        self.frequencies = _STEP * self.unit * np.array(self.multiples)
        self.basis = Basis(sample.head if like is None else like, degree, self.frequencies)
        self.n_covariates = len(sample.head.z)
        self._pilot_weights = self.weights(_PILOT_SCALE)

    def weights(self, scale: float) -> Array:
        """Return each condition's weight in T(β), for a normal w with sd `scale` / sd X."""
        widths = np.gradient(self.frequencies)
        widths[0] /= 2
        weights = widths * np.exp(-0.5 * (self.frequencies / (scale * self.unit)) ** 2)
        return np.r_[np.repeat(weights / weights.sum(), 2), np.ones(self.n_covariates)]

    def evaluate(self, data: Data, work: Workspace) -> Conditions:
        """Return the conditions at a first estimate of β, from two passes over the rows."""
        first: Iterable[_Block] = self._blocks(data, work)
        second = self._blocks(data, work)
        if len(data) <= 2 * _LENGTH:  # One block, which the second pass can reuse.
            first = second = list(self._blocks(data, work, len(data)))  # type: ignore[assignment]
        sums, squares = self._first_pass(first)
        sums, squares = sums / data.size, squares / data.size**2
        moments = self.moments(sums, self.basis.table)
        coef = self._pilot(moments, squares)
        theta = np.concatenate([-coef, np.ones((*coef.shape[:-1], 1))], axis=-1)
        total, gram = self._second_pass(second, theta, work)
        return Conditions(coef, total / data.size, moments[..., :-1], gram, sums)

    def moments(self, sums: Array, table: Array) -> Array:
        """Return the mean of each instrument times (1, X, ..., X^p, Z, Y)."""
        n_waves = 2 * len(self.frequencies)
        transform = sums[..., 0:n_waves:2, :] + 1j * sums[..., 1:n_waves:2, :]
        # With the frequency first, one matrix product serves the whole block of resamples.
        flat = transform.reshape(-1, *transform.shape[-2:]).swapaxes(0, 1)
        values = (flat @ table).swapaxes(0, 1).reshape(*transform.shape[:-1], -1)
        result = np.empty((*sums.shape[:-1], table.shape[-1]))
        result[..., 0:n_waves:2, :], result[..., 1:n_waves:2, :] = values.real, values.imag
        result[..., n_waves:, :] = sums[..., n_waves:, :] @ table[0].real
        return result

    def law_changes(self, sample: Sample, conditions: Conditions) -> Array:
        """Return how the mean of the terms changes under each of the sample's nudged laws."""
        theta = np.append(-conditions.coef, 1)
        changes = [
            self.moments(conditions.sums, self.basis.table_for(law) - self.basis.table) @ theta
            for law in sample.nudged_laws()
        ]
        return np.reshape(changes, (-1, len(conditions.mean)))

    def _blocks(self, data: Data, work: Workspace, length: int = 0) -> Iterator[_Block]:
        for rows in data.blocks(length or _LENGTH):
            features = self.basis.features(rows, work)
            if rows.weights is not None:
                features *= rows.weights.astype(work.dtype)
            pairs = waves(rows.w, self.frequencies[1], self.multiples, work)
            yield _Block(rows, features, pairs.reshape(-1, *rows.w.shape))

    def _first_pass(self, blocks: Iterable[_Block]) -> tuple[Array, Array]:
        sums = squares = np.zeros(())
        for rows, features, pairs in blocks:
            counted = features if rows.counts is None else features * rows.counts
            by_covariate = np.moveaxis(counted @ rows.z.T.astype(counted.dtype), 0, -1)
            sums = sums + np.concatenate([products(pairs, counted), by_covariate], axis=-2)
            squares = squares + products(features, counted)
        return sums, squares

    def _pilot(self, moments: Array, squares: Array) -> Array:
        """Minimise T(β) over its own expected noise, as limited-information estimators do.

        The plain minimiser shrinks the curve towards zero, because a flatter curve makes
        less noise; resamples drawn from it would be tamer than the data.
        """
        weights, table = self._pilot_weights, self.basis.table
        signal = moments.swapaxes(-1, -2) @ (weights[:, None] * moments)
        by_frequency = weights[0 : 2 * len(table) : 2].copy()
        by_frequency[0] += self.n_covariates
        parts = (
            np.concatenate([table.real, table.imag])
            * np.sqrt(np.tile(by_frequency, 2))[:, None, None]
        )
        parts = parts.transpose(1, 0, 2)
        spread = squares @ parts.reshape(len(parts), -1)
        width = table.shape[-1]
        noise = parts.reshape(-1, width).T @ spread.reshape(*squares.shape[:-2], -1, width)
        system = signal - _smallest_root(signal, noise)[..., None, None] * noise
        return solve(system[..., :-1, :-1], system[..., :-1, -1:])[..., 0]

    def _second_pass(
        self, blocks: Iterable[_Block], theta: Array, work: Workspace
    ) -> tuple[Array, Array]:
        n_frequencies, n_features, width = self.basis.table.shape
        n_waves, n_terms = 2 * n_frequencies, 2 * n_frequencies + self.n_covariates
        parts = np.concatenate([self.basis.table.real, self.basis.table.imag])
        recipe = (theta @ parts.reshape(-1, width).T).reshape(
            *theta.shape[:-1], n_waves, n_features
        )
        recipe = recipe.astype(work.dtype)
        gram = np.zeros(())
        for rows, features, pairs in blocks:
            amplitude = work.get("amplitude", n_waves, *rows.w.shape)
            np.matmul(recipe, features.swapaxes(0, -2), out=amplitude.swapaxes(0, -2))
            real, imaginary = amplitude[:n_frequencies], amplitude[n_frequencies:]
            extra = 0 if rows.influence is None else len(rows.influence)
            terms = work.get("terms", n_terms + extra, *rows.w.shape)
            for k, covariate in enumerate(rows.z, start=n_waves):
                np.multiply(real[0], covariate.astype(work.dtype), out=terms[k])
            if extra:
                terms[n_terms:] = rows.influence
            cosine, sine = pairs[0::2], pairs[1::2]
            np.multiply(real, cosine, out=terms[0:n_waves:2])
            np.multiply(real, sine, out=terms[1:n_waves:2])
            terms[0:n_waves:2] -= np.multiply(imaginary, sine, out=real)
            terms[1:n_waves:2] += np.multiply(imaginary, cosine, out=real)
            terms[1] = 1  # The sine at frequency zero is idle, so it collects the plain sums.
            gram = gram + products(terms if rows.counts is None else terms * rows.counts, terms)
        total = gram[..., 1, :n_terms].copy()
        total[..., 1] = gram[..., 1, :] = gram[..., :, 1] = 0
        return total, gram


def _smallest_root(signal: Array, noise: Array) -> Array:
    """Return the smallest root k of det(signal - k noise) = 0."""
    scale = 1 / np.sqrt(np.maximum(noise.diagonal(axis1=-2, axis2=-1), 1e-300))
    scale = scale[..., None] * scale[..., None, :]
    values, vectors = np.linalg.eigh(noise * scale)
    # The floor stands in for noise that rounding has hidden.
    frame = vectors / np.sqrt(np.maximum(values, 1e-12))[..., None, :]
    return np.maximum(
        np.linalg.eigvalsh(frame.swapaxes(-1, -2) @ (signal * scale) @ frame)[..., 0], 0
    )

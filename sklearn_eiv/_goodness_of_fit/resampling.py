"""What a test of fit provides, the two sources of its null distribution, and its p-value."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np
from joblib import effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed

from .._estimation.solution import Fit, Method, Options
from .._kernels.draws import random_signs
from .._kernels.resources import even_places, keep_freed_memory, one_blas_thread
from .._model.rows import Rows
from .._model.support import Support
from .._typing import Array, Values
from .._warnings import Diagnostic

# The signs of fewer clusters cannot give a small p-value.
FEWEST_DEGREES = 5
USE_AUTO = "Use method='auto'."


class Resampler(Protocol):
    """Draws the statistic under the null hypothesis, a block at a time."""

    @property
    def block_size(self) -> int:
        """Resamples in a block. It depends on the data alone, so that results repeat."""

    @property
    def cost(self) -> int:
        """Roughly how many rows' worth of work one resample takes."""

    def simulate(self, rng: np.random.Generator, size: int) -> Array:
        """Return the statistic of `size` resamples."""


class Calibration(NamedTuple):
    """The observed statistic, and the means to simulate it under the null hypothesis."""

    statistic: float
    resampler: Resampler
    settings: dict[str, Any]  # for the user, in the user's units
    unit: float = 1.0  # of the statistic, for the user
    tail: Callable[[float], float] | None = None  # the p-value, where it has a closed form
    diagnostics: Sequence[Diagnostic] = ()


class FitTestMethod(Protocol):
    """One way to test the fit."""

    @property
    def name(self) -> str:
        """What the result calls it."""

    @property
    def support(self) -> Support:
        """What it refuses, and what it needs."""

    @property
    def null_fit(self) -> tuple[Method, Options] | None:
        """The fit that defines it, or None for the best that the data allow."""

    def calibrate(self, fit: Fit, rng: np.random.Generator) -> Calibration:
        """Take the statistic of the fitted sample, and arrange its null distribution."""


# --------------------------------------------------------------------------------------------------
# Sources of the null distribution: the bootstrap, and multipliers.

# Resamples are drawn and summed in chunks that stay in cache. The algebra on their sums is
# done for a whole block at once, to hide Python's overhead.
_CHUNK_VALUES = 24_000
_BLOCK_VALUES = 2**17
_MAX_BLOCK = 1024

NoiseLaw = Callable[[np.random.Generator, tuple[int, ...]], Array]


class NullModel(Protocol):
    """A law of X, with the mean and the sd of Y given X."""

    def draw(self, rng: np.random.Generator, size: int) -> tuple[Array, Array, Values]:
        """Return X, the mean of Y and the sd of Y, for every row of `size` resamples."""


class Statistic(Protocol):
    """A measure of misfit that can be taken of a block of resamples."""

    @property
    def overhead(self) -> int:
        """How many rows' worth of work and space a resample takes, however few rows it has."""

    def of_resamples(self, chunks: Sequence[Rows], rng: np.random.Generator) -> Array:
        """Refit each resample and return its statistic."""


@dataclass(frozen=True)
class Bootstrap:
    """Steps (b) to (d) of the paper's section 2.5.

    Each resample keeps the covariates, error bars and weights of `template`.
    """

    template: Rows
    null_model: NullModel
    noise: NoiseLaw
    statistic: Statistic

    @property
    def block_size(self) -> int:
        return int(np.clip(_BLOCK_VALUES // self.cost, 1, _MAX_BLOCK))

    @property
    def cost(self) -> int:
        return max(len(self.template), self.statistic.overhead)

    def draw(self, rng: np.random.Generator, size: int) -> list[Rows]:
        """Return `size` resamples, in chunks."""
        step = max(1, _CHUNK_VALUES // self.cost)
        sizes = (min(step, size - start) for start in range(0, size, step))
        return [draw_resamples(self.template, self.null_model, self.noise, rng, k) for k in sizes]

    def simulate(self, rng: np.random.Generator, size: int) -> Array:
        return self.statistic.of_resamples(self.draw(rng, size), rng)


@dataclass(frozen=True)
class Multiplier:
    """Draws the mean score as a sum of independent parts, so that no resample visits the rows.

    The `flipped` parts get a random sign, which keeps their few sizes as they are. The `normal`
    ones get a standard normal multiplier. Both have shape (parts, conditions).
    """

    flipped: Array
    normal: Array
    statistic: Callable[[Array], Array]

    @property
    def block_size(self) -> int:
        return int(np.clip(_BLOCK_VALUES // max(len(self.flipped), 1), 1, 1024))

    @property
    def cost(self) -> int:
        return 8 + len(self.flipped) // 10

    def simulate(self, rng: np.random.Generator, size: int) -> Array:
        means = rng.standard_normal((size, len(self.normal))) @ self.normal
        if len(self.flipped):
            means += random_signs(rng, (size, len(self.flipped))) @ self.flipped
        return self.statistic(means)


@dataclass(frozen=True)
class Larger:
    """The larger of two null distributions' draws, rank by rank within a block."""

    first: Resampler
    second: Resampler

    @property
    def block_size(self) -> int:
        return max(self.first.block_size, self.second.block_size)

    @property
    def cost(self) -> int:
        return self.first.cost + self.second.cost

    def simulate(self, rng: np.random.Generator, size: int) -> Array:
        def draws(one: Resampler) -> Array:
            places = even_places(size, one.block_size)
            return np.sort(np.hstack([one.simulate(rng, len(range(size)[p])) for p in places]))

        return np.maximum(draws(self.first), draws(self.second))


def draw_resamples(
    template: Rows, null_model: NullModel, noise: NoiseLaw, rng: np.random.Generator, size: int
) -> Rows:
    """Return the rows with new values of W and Y, which have a leading axis of this size."""
    x, mean, sd = null_model.draw(rng, size)
    w = template.law.observe(x, rng)
    y = noise(rng, x.shape)
    y *= sd
    y += mean
    if template.u_covariance is not None:
        y += error_coupling(template) * (w - x)
    return replace(template, w=w, y=y)


def resample_template(rows: Rows) -> Rows:
    """Return the rows with the error law that resamples are drawn from."""
    return replace(rows, law=rows.law.simulated(), influence=None)


def error_coupling(rows: Rows) -> Array:
    """Return the coefficient of each row's ε on its U."""
    if rows.u_covariance is None:
        return np.zeros(len(rows))
    return rows.u_covariance[-1] / np.maximum(rows.law.variance, 1e-300)


# --------------------------------------------------------------------------------------------------
# The p-value, from blocks of resamples that give one result however they are spread.

# Work is counted in rows times resamples. Under the first amount, a pool of processes takes
# longer to start than the whole job. The second is about a second's work: every task carries the
# null model, so shorter ones cost more to send than they gain by sharing the load evenly.
_WORTH_A_POOL = 4_000_000
_TASK_WORK = 20_000_000
# Progress is reported at least so many times, if there are as many blocks.
_REPORTS = 20
# A resample this close to the statistic, in relative terms, equals it but for rounding.
_TIE = 1e-9


def null_distribution(
    resampler: Resampler,
    n_resamples: int,
    seed: np.random.SeedSequence,
    n_jobs: int | None,
    verbose: bool,
) -> Array:
    """Return the statistic of each resample.

    Each block has its own random stream, so neither the workers nor the tasks matter.
    """
    work, n_blocks = n_resamples * resampler.cost, -(-n_resamples // resampler.block_size)
    workers = effective_n_jobs(n_jobs) if work >= _WORTH_A_POOL else 1
    n_tasks = workers * max(round(work / (_TASK_WORK * workers)), _REPORTS if verbose else 1)
    edges = np.linspace(0, n_blocks, min(n_tasks, n_blocks) + 1).astype(int).tolist()
    tasks = [(resampler, seed, range(a, b), n_resamples) for a, b in pairwise(edges)]

    parts: list[Array] = []
    with _progress(n_resamples, verbose) as advance:
        # Not every backend yields its results as they come, so progress is shown between rounds.
        for these in even_places(len(tasks), workers if verbose else len(tasks)):
            if workers == 1:
                done = [_simulate(*task) for task in tasks[these]]
            else:
                done = Parallel(n_jobs)(delayed(_simulate_a_copy)(*task) for task in tasks[these])
            parts += done
            advance(sum(map(len, done)))
    # A resample whose fit broke down counts as extreme, which errs towards caution.
    result = np.concatenate(parts)
    result[np.isnan(result)] = np.inf
    return result


def pvalue(calibration: Calibration, null: Array) -> float:
    """Return (1 + resamples at least as large) / (1 + resamples), unless the law is known."""
    if calibration.tail is not None:
        return float(calibration.tail(calibration.statistic))
    least = calibration.statistic * (1 - _TIE * np.sign(calibration.statistic))
    return (1 + int(np.count_nonzero(null >= least))) / (1 + len(null))


def _simulate_a_copy(resampler: Resampler, *task: Any) -> Array:
    """Simulate on a worker, from a copy whose arrays are aligned in memory.

    Dask leaves arrays at any offset within its message. NumPy rearranges a misaligned operand
    before a matrix product, and BLAS then rounds differently.
    """
    return _simulate(deepcopy(resampler), *task)


def _simulate(
    resampler: Resampler, seed: np.random.SeedSequence, blocks: range, n_resamples: int
) -> Array:
    keep_freed_memory()
    size, parts = resampler.block_size, []
    with one_blas_thread():
        for block in blocks:
            stream = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, block))
            rng = np.random.Generator(np.random.SFC64(stream))
            parts.append(resampler.simulate(rng, min(size, n_resamples - block * size)))
    return np.concatenate(parts)


@contextmanager
def _progress(total: int, verbose: bool) -> Iterator[Callable[[int], Any]]:
    """Yield a function that reports newly finished resamples."""
    if not verbose:
        yield lambda count: None
        return
    try:
        from tqdm.auto import tqdm
    except ImportError:
        done = 0

        def report(count: int) -> None:
            nonlocal done
            done += count
            print(f"Resamples: {done}/{total}", file=sys.stderr, flush=True)

        yield report
    else:
        with tqdm(total=total, desc="Resamples") as bar:
            yield bar.update

"""The p-value, from blocks of resamples that give one result however they are spread."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from itertools import pairwise
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from joblib.parallel import get_active_backend
from sklearn.utils.parallel import Parallel, delayed

from .._kernels.memory import keep_freed_memory
from .._kernels.threads import one_blas_thread
from .._typing import Array
from .protocol import Calibration, Resampler

# Work is counted in rows times resamples. Under the first amount, a pool of processes takes
# longer to start than the whole job. The second is about a second's work: every task carries the
# null model, so shorter ones cost more to send than they gain by sharing the load evenly.
_WORTH_A_POOL = 4_000_000
_TASK_WORK = 20_000_000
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
    backend, _ = get_active_backend()
    work = n_resamples * resampler.cost
    # A backend that the user chose is used however small the job.
    serial = type(backend).__name__ == "LokyBackend" and work < _WORTH_A_POOL
    workers = 1 if serial else effective_n_jobs(n_jobs)
    n_blocks = -(-n_resamples // resampler.block_size)
    n_tasks = min(n_blocks, workers * max(round(work / (_TASK_WORK * workers)), 1))
    if verbose:
        n_tasks = max(n_tasks, min(n_blocks, 20))
    edges = np.linspace(0, n_blocks, n_tasks + 1).astype(int).tolist()
    tasks = ((resampler, seed, range(a, b), n_resamples) for a, b in pairwise(edges))

    parts: Iterable[Array]
    if workers == 1 and type(backend).__name__ == "LokyBackend":
        parts = (_simulate(*task) for task in tasks)
    else:
        return_as = "generator" if backend.supports_return_generator else "list"
        run = _simulate if getattr(backend, "supports_sharedmem", False) else _simulate_received
        parts = Parallel(n_jobs, return_as=return_as)(delayed(run)(*task) for task in tasks)
    result, done = np.empty(n_resamples), 0
    with _progress(n_resamples, verbose) as advance:
        for part in parts:
            result[done : done + len(part)] = part
            done += len(part)
            advance(len(part))
    # A resample whose fit broke down counts as extreme, which errs towards caution.
    result[np.isnan(result)] = np.inf
    return result


def pvalue(calibration: Calibration, null: Array) -> float:
    """Return (1 + resamples at least as large) / (1 + resamples), unless the law is known."""
    if calibration.tail is not None:
        return float(calibration.tail(calibration.statistic))
    least = calibration.statistic * (1 - _TIE * np.sign(calibration.statistic))
    return (1 + int(np.count_nonzero(null >= least))) / (1 + len(null))


def _simulate_received(resampler: Resampler, *task: Any) -> Array:
    """Simulate in another process, from a copy whose arrays are aligned in memory.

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

"""Spreads blocks of resamples over workers, with the same result however they are spread."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from joblib.parallel import get_active_backend
from sklearn.utils.parallel import Parallel, delayed

from .._math.arrays import Workspace
from .._math.testing.resamplers import Resampler
from .._typing import Array

# Work is counted in rows times resamples. Under the first amount, a pool of processes takes
# longer to start than the whole job. The second keeps tasks short enough to show progress.
_WORTH_A_POOL = 4_000_000
_TASK_WORK = 3_000_000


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
        parts = Parallel(n_jobs, return_as=return_as)(delayed(_simulate)(*task) for task in tasks)
    result, done = np.empty(n_resamples), 0
    with _progress(n_resamples, verbose) as advance:
        for part in parts:
            result[done : done + len(part)] = part
            done += len(part)
            advance(len(part))
    return result


def one_blas_thread() -> AbstractContextManager[Any]:
    """Hold BLAS to one thread: more would fight the workers, and could change the rounding."""
    controller = _thread_controller()
    limit: AbstractContextManager[Any] = nullcontext()
    if controller is not None:
        limit = controller.limit(limits=1, user_api="blas")
    return limit


@cache
def _thread_controller() -> Any:
    try:
        from threadpoolctl import ThreadpoolController  # It comes with scikit-learn.
    except ImportError:
        return None
    return ThreadpoolController()


def _simulate(
    resampler: Resampler, seed: np.random.SeedSequence, blocks: range, n_resamples: int
) -> Array:
    # glibc hands freed memory back to the system, to be faulted in again, until it has seen one
    # large array freed. A fresh worker has not, and would spend much of its time on that.
    np.empty(2**20)
    work, size, parts = Workspace(resampler.dtype), resampler.block_size, []
    with one_blas_thread():
        for block in blocks:
            stream = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, block))
            rng = np.random.Generator(np.random.SFC64(stream))
            parts.append(resampler.simulate(rng, min(size, n_resamples - block * size), work))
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

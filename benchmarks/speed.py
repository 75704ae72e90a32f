"""Times and memory, as ratios taken side by side. Degree 2, 999 resamples, one core unless stated.

Run it on an idle machine. The floor is the time to draw one uniform and two normal numbers for
each row of each resample with NumPy's default generator.
"""

import subprocess
import sys
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
from harness import Study
from joblib import Parallel, delayed
from numpy.polynomial import Polynomial
from rivals import bces_fit, orthogonal_fit
from sklearn.linear_model import LinearRegression
from threadpoolctl import threadpool_limits

from sklearn_eiv import (
    EIVPolynomialRegressor,
    NormalError,
    PolynomialFitTest,
    ReplicateError,
    make_eiv_regression,
)

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
import literal

RESAMPLES = 999
HEADER = ["Comparison", "Ratio", "Time of the first (ms)"]
ERROR = NormalError(sd=0.7)
FIRST_CALL = """
import sys, time, sklearn_eiv as eiv
data, start = eiv.make_eiv_regression(100, random_state=0), time.perf_counter()
eiv.PolynomialFitTest(2, eiv.NormalError(sd=0.5), n_jobs=int(sys.argv[1])).test(*data)
print(time.perf_counter() - start)
"""


def best_times(*calls, rounds=5):
    """Return each call's shortest time. They take turns, so that a slow spell hits them all."""
    times = np.empty((rounds, len(calls)))
    for row in times:
        for k, call in enumerate(calls):
            start = time.perf_counter()
            call()
            row[k] = time.perf_counter() - start
    return times.min(axis=0)


def compare(label, call, yardstick, rounds=5):
    ours, theirs = best_times(call, yardstick, rounds=rounds)
    return [label, f"{ours / theirs:.2f}", milliseconds(ours)]


def milliseconds(seconds):
    return f"{1000 * seconds:,.0f}" if seconds > 0.01 else f"{1000 * seconds:.2g}"


def floor(n, resamples=RESAMPLES):
    rng, block = np.random.default_rng(0), max(1, 32_000 // n)
    for start in range(0, resamples, block):
        shape = (min(block, resamples - start), n)
        rng.random(shape), rng.standard_normal(shape), rng.standard_normal(shape)


def case(n, kind="plain"):
    """Return the options of the estimators, the data, and the error bars."""
    rng = np.random.default_rng(0)
    x_sd = rng.uniform(0.4, 1, n) if kind == "per-row errors" else ERROR.sd
    X, y = make_eiv_regression(
        n, x_sd=x_sd, n_replicates=1 + (kind == "replicates"), random_state=0
    )
    if kind == "per-row errors":
        return {}, (X, y), {"x_sd": x_sd}
    if kind == "replicates":
        X[::3, 1] = np.nan
        return {"error": ReplicateError()}, (X, y), {}
    if kind == "two covariates":
        X = np.column_stack([X, rng.normal(size=(n, 2))])
    return {"error": ERROR}, (X, y), {}


def fitting(options, data, bars):
    return partial(EIVPolynomialRegressor(2, **options).fit, *data, **bars)


def testing(options, data, bars, **more):
    return partial(PolynomialFitTest(2, random_state=0, **options, **more).test, *data, **bars)


def polyfit(options, data, bars):
    return partial(Polynomial.fit, data[0][:, 0], data[1], 2)


def peak_megabytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def bootstrap_rows():
    for method in ("hall-ma", "adaptive"):
        for n in (100, 1000, 10_000):
            label = f'`"{method}"` over the floor, n = {n:,}'
            yield compare(
                label, testing(*case(n), method=method), partial(floor, n), 9 if n > 1000 else 15
            )
    for kind in ("per-row errors", "replicates", "two covariates"):
        for n in (1000, 10_000):
            label = f"Default `test` with {kind} over plain, n = {n:,}"
            yield compare(label, testing(*case(n, kind)), testing(*case(n)), 3)


def parallel_rows():
    def draw_on_two():
        Parallel(2)(delayed(floor)(10_000, RESAMPLES // 2) for _ in range(2))

    data = case(10_000)
    calls = testing(*data), testing(*data, n_jobs=2), partial(floor, 10_000), draw_on_two
    # Both cores must be free at once, which on a shared machine takes many rounds.
    one, two, floor_on_one, floor_on_two = best_times(*calls, rounds=100)
    yield ["One worker over two, n = 10,000", f"{one / two:.2f}", milliseconds(one)]
    gain = floor_on_one / floor_on_two
    yield ["The same for the floor alone", f"{gain:.2f}", milliseconds(floor_on_one)]
    commands = [[sys.executable, "-c", FIRST_CALL, n_jobs] for n_jobs in ("-1", "1")] * 10
    times = np.reshape([float(subprocess.check_output(command)) for command in commands], (-1, 2))
    many, one = times.min(axis=0)
    yield ["`n_jobs=-1` over 1, first call, n = 100", f"{many / one:.2f}", milliseconds(many)]


def fit_rows():
    small = case(200)
    yardstick = partial(LinearRegression().fit, *small[1])
    yield compare("`fit` over `LinearRegression.fit`, n = 200", fitting(*small), yardstick, 300)
    million = case(10**6)
    for kind in ("plain", "per-row errors", "replicates", "two covariates"):
        data, detail = case(10**6, kind), "" if kind == "plain" else f", {kind}"
        for name, job in (("`fit`", fitting), ("Default `test`", testing)):
            label = f"{name} over `Polynomial.fit`, n = 1,000,000{detail}"
            yield compare(label, job(*data), polyfit(*million))
    large = case(10**7)
    for name, job in (("`fit`", fitting), ("Default `test`", testing)):
        label = (
            f"{name}, 10,000,000 rows over 1,000,000 (peak {peak_megabytes(job(*large)):.1f} MB)"
        )
        yield compare(label, job(*large), job(*million), 3)


def rival_rows():
    data = case(10_000)
    X, y = data[1]
    yield compare(
        "`odrpack` over `fit`, n = 10,000",
        partial(orthogonal_fit, X, y, 2, ERROR.sd, 1.0),
        fitting(*data),
    )
    line = partial(EIVPolynomialRegressor(1, ERROR).fit, X, y)
    yield compare(
        "`bces` over `fit` of a line, n = 10,000", partial(bces_fit, X, y, ERROR.sd), line, 20
    )
    data = case(100)
    X, y = data[1]
    once = partial(literal.statistic, X[:, 0], y, 2, "normal", ERROR.sd)
    single, ours = best_times(once, testing(*data, method="hall-ma"))
    label = f'The literal statistic, times {RESAMPLES + 1:,}, over `"hall-ma"`, n = 100'
    yield [label, f"{single * (RESAMPLES + 1) / ours:.0f}", milliseconds(single * (RESAMPLES + 1))]


def speed(study):
    rows = [*bootstrap_rows(), *parallel_rows(), *fit_rows(), *rival_rows()]
    return HEADER, rows


if __name__ == "__main__":
    with threadpool_limits(1):
        Study(__doc__).run(speed=speed)

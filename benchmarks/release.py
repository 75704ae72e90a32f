"""Times beside those of an earlier release. Run it on an idle machine.

Name a checkout of that release in SKLEARN_EIV_RELEASE. Each version runs in a process of its own,
and the two take turns.
"""

import os
import subprocess
import sys
from functools import cache, partial
from pathlib import Path

import numpy as np
from harness import Study
from speed import HEADER, best_times, case, fitting, milliseconds, testing
from threadpoolctl import threadpool_limits

from sklearn_eiv import (
    EIVPolynomialRegressor,
    EIVSplineRegressor,
    NormalError,
    RegressionCalibration,
)


def fitting_the_law(kind, n, has_bars):
    """Return a fit that rests on the law of X, with two covariates or with a bar on each row."""
    rng = np.random.default_rng(n)
    z, x_sd = (
        rng.standard_normal((n, 2 * (not has_bars))),
        rng.uniform(0.3, 0.7, n) if has_bars else None,
    )
    x, error = rng.normal(0.3 * z.sum(axis=1)), None if has_bars else NormalError(sd=0.5)
    X, y = (
        np.c_[rng.normal(x, x_sd if has_bars else 0.5), z],
        rng.normal(x + x**2 / 4 + z.sum(axis=1)),
    )
    if kind == "calibration":
        return partial(RegressionCalibration(error).fit_transform, X, x_sd=x_sd)
    model = (
        EIVSplineRegressor(error)
        if kind == "spline"
        else EIVPolynomialRegressor(2, error, method=kind)
    )
    return partial(model.fit, X, y, x_sd=x_sd)


# Each has its number of turns.
CASES = {
    "`fit`, n = 200": (lambda: fitting(*case(200)), 300),
    "`fit`, n = 1,000,000": (lambda: fitting(*case(10**6)), 40),
    "Default `test`, n = 100": (lambda: testing(*case(100)), 60),
    "Default `test`, n = 1,000": (lambda: testing(*case(1000)), 30),
    "Default `test`, n = 10,000": (lambda: testing(*case(10_000)), 10),
}
OF_THE_LAW = {
    f"The {kind}, {'bars' if has_bars else 'two covariates'}, n = {n:,}": (
        partial(fitting_the_law, kind, n, has_bars),
        turns,
    )
    for kind in ("spline", "calibration", "likelihood")
    for n, turns in ((300, 20), (100_000, 1))
    for has_bars in (False, True)
}


def serve():
    prepared = cache(lambda label: (CASES | OF_THE_LAW)[label][0]())
    with threadpool_limits(1):
        for label in sys.stdin:
            print(best_times(prepared(label.strip()), rounds=2)[0], flush=True)


def server(folder):
    return subprocess.Popen(
        [sys.executable, "-c", "import release; release.serve()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        cwd=Path(__file__).parent,
        env=os.environ | {"PYTHONPATH": str(Path(folder).resolve())},
    )


def time_in(process, label):
    print(label, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def beside_release(cases, study):
    rows, project = [], Path(__file__).resolve().parents[1]
    with server(project) as new, server(os.environ["SKLEARN_EIV_RELEASE"]) as old:
        for label, (*_, turns) in cases.items():
            times = [[time_in(new, label), time_in(old, label)] for _ in range(turns)]
            ours, theirs = np.min(times, axis=0)
            rows.append([label, f"{ours / theirs:.2f}", milliseconds(ours)])
    return HEADER, rows


if __name__ == "__main__":
    Study(__doc__).run(
        beside_release=partial(beside_release, CASES),
        law_beside_release=partial(beside_release, OF_THE_LAW),
    )

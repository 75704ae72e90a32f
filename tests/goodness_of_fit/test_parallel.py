"""Workers change nothing but the time."""

import _thread
import pickle
import signal
import sys
import threading

import joblib
import numpy as np
import pytest
import threadpoolctl
from answers import peak_memory
from distributed import Client, LocalCluster, get_task_stream
from numpy.testing import assert_array_equal

from sklearn_eiv import (
    EIVPolynomialRegressor,
    HallMaBootstrap,
    NormalError,
    PolynomialFitTest,
    ProportionalError,
    SymmetricError,
    make_eiv_regression,
)
from sklearn_eiv._goodness_of_fit import resampling as pvalue
from sklearn_eiv._goodness_of_fit.resampling import Bootstrap, Calibration

ERROR = NormalError(sd=0.5)
X, Y = make_eiv_regression(1500, random_state=0)
METHODS = ["adaptive", "multiplier", "hall-ma"]


def null(method="adaptive", n_resamples=300, **options):
    test = PolynomialFitTest(
        2, ERROR, method=method, n_resamples=n_resamples, random_state=0, **options
    )
    return test.test(X, Y).null_distribution


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("backend", ["threading", "loky", "multiprocessing"])
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_any_backend_gives_the_serial_result(method, backend, monkeypatch):
    monkeypatch.setattr(pvalue, "_WORTH_A_POOL", 0)
    count = 3000 if method == "multiplier" else 300
    expected = null(method, count)
    with joblib.parallel_config(backend=backend):
        assert_array_equal(null(method, count, n_jobs=2), expected)


ROUTES = {
    "combined": ({"error": ERROR, "scatter": 1}, {}),
    "large combined": ({"error": ERROR, "scatter": 1}, {}),
    "chi-square": ({"error": NormalError(sd=0.01), "scatter": 1, "method": "chi-square"}, {}),
    "flipped clusters": ({"error": ERROR}, {"clusters": np.arange(len(Y)) // 3}),
    "alternative shapes": ({"error": SymmetricError(sd=0.5, se=0.05)}, {}),
    "dependent error": ({"error": ProportionalError(cv=0.1, sd=0.5)}, {}),
    "matched moments": ({"error": ERROR, "method": HallMaBootstrap(x_law="moments")}, {}),
    "many covariates": ({"error": ERROR, "interactions": [1]}, {}),
}


def null_of_route(route, n_jobs=None):
    options, rows = ROUTES[route]
    X, Y = make_eiv_regression(10_001 if route == "large combined" else 1500, random_state=0)
    covariates = np.random.default_rng(0).normal(size=(len(Y), 25 * (route == "many covariates")))
    count = 5000 if route in ("chi-square", "flipped clusters") else 100  # Two blocks or more.
    count = 20 if route == "large combined" else count
    test = PolynomialFitTest(2, n_resamples=count, n_jobs=n_jobs, random_state=0, **options)
    return test.test(np.c_[X, covariates], Y, **rows).null_distribution


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")
def test_every_route_gives_the_serial_result(route, monkeypatch):
    monkeypatch.setattr(pvalue, "_WORTH_A_POOL", 0)
    expected = null_of_route(route)
    for backend in ("threading", "loky"):
        with joblib.parallel_config(backend=backend):
            assert_array_equal(null_of_route(route, n_jobs=2), expected)


@pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")
def test_dask_workers_do_the_work():
    options = {"processes": True, "host": "127.0.0.1", "dashboard_address": None}
    expected, by_route = null(n_resamples=4000), list(map(null_of_route, ROUTES))
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster):
        with get_task_stream() as stream, joblib.parallel_config(backend="dask"):
            assert_array_equal(null(n_resamples=4000, n_jobs=-1, verbose=True), expected)
            for route, serial in zip(ROUTES, by_route, strict=True):
                assert_array_equal(null_of_route(route, n_jobs=-1), serial)
        assert len({task["worker"] for task in stream.data}) == 2


def misaligned(value):
    """Return a copy whose arrays start at an odd address, as they may on a Dask worker."""
    buffers = []
    message = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    shifted = [memoryview(bytearray(b"\0" + bytes(buffer.raw())))[1:] for buffer in buffers]
    return pickle.loads(message, buffers=shifted)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")
def test_misaligned_arrays_give_the_serial_result(route, monkeypatch):
    def in_this_process(*args, **options):
        return lambda calls: [run(*misaligned(task)) for run, task, _ in calls]

    expected = null_of_route(route)
    monkeypatch.setattr(pvalue, "_WORTH_A_POOL", 0)
    monkeypatch.setattr(pvalue, "Parallel", in_this_process)
    monkeypatch.setattr(pvalue, "delayed", joblib.delayed)
    assert_array_equal(null_of_route(route, n_jobs=2), expected)


@pytest.mark.parametrize("statistic", [3.0, -3.0])
def test_a_tie_counts_however_it_was_rounded(statistic):
    resamples = statistic + np.array([-1e-6, -5e-15, 0, 5e-15])
    assert pvalue.pvalue(Calibration(statistic, None, {}), resamples) == 4 / 5


def test_a_small_job_starts_no_pool(monkeypatch):
    monkeypatch.setattr(pvalue, "Parallel", None)
    assert len(null(n_jobs=-1)) == 300


def test_workers_use_one_blas_thread(monkeypatch):
    def blas_threads():
        return {
            pool["num_threads"]
            for pool in threadpoolctl.threadpool_info()
            if pool["user_api"] == "blas"
        }

    seen, simulate = set(), Bootstrap.simulate
    monkeypatch.setattr(
        Bootstrap, "simulate", lambda *args: seen.update(blas_threads()) or simulate(*args)
    )
    with threadpoolctl.threadpool_limits(2), joblib.parallel_config(backend="threading"):
        null(n_jobs=2)
        assert (seen, blas_threads()) == ({1}, {2})


def test_progress_with_and_without_tqdm(capsys, monkeypatch):
    expected = null()
    assert capsys.readouterr() == ("", "")
    assert_array_equal(null(verbose=True), expected)
    assert "100%" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    null(verbose=True)
    assert capsys.readouterr().err.splitlines()[-1] == "Resamples: 300/300"


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_stops_a_run_of_half_an_hour(n_jobs, request):
    # A shell's background jobs ignore Ctrl-C, and this test would then run its half hour.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    timer = threading.Timer(1, _thread.interrupt_main)
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        null(n_resamples=10_000_000, n_jobs=n_jobs)
    timer.join()


@pytest.mark.parametrize("method", METHODS)
def test_memory_does_not_grow_with_the_resamples(method):
    few = 2000 if method == "multiplier" else 200
    assert peak_memory(null, method, 8 * few) < 1.2 * peak_memory(null, method, few) + 8 * few * 32


@pytest.mark.parametrize("estimator", [EIVPolynomialRegressor, PolynomialFitTest])
def test_memory_does_not_grow_with_the_rows(estimator):
    small, large = (
        peak_memory(estimator(2, ERROR).fit, *make_eiv_regression(n, random_state=0))
        for n in (100_000, 1_000_000)
    )
    assert large < 1.2 * small

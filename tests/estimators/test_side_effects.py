"""A call changes nothing but what it is meant to, even if it fails or shares the process."""

import copy
import pickle
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext

import numpy as np
import pandas as pd
import pytest
import threadpoolctl
from numpy.testing import assert_array_equal
from sklearn import clone, config_context
from sklearn.exceptions import DataConversionWarning
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

import sklearn_eiv as eiv

W, Y = eiv.make_eiv_regression(200, random_state=0)
FRAME = pd.DataFrame({"w": W[:, 0], "z": np.random.default_rng(1).integers(2, size=200)})
ERROR = eiv.NormalError(sd=0.5)


def short_test(**options):
    return eiv.PolynomialFitTest(2, ERROR, n_resamples=39, **options)


@pytest.mark.parametrize(
    "estimator",
    [eiv.EIVPolynomialRegressor(2, ERROR), short_test(), eiv.DeconvolutionDensity(ERROR)],
)
@pytest.mark.parametrize(
    ("X", "failure"),
    [
        (FRAME[["z", "w"]] * np.nan, ValueError),
        (FRAME[["z", "w"]] / 100, ValueError),
        (FRAME[["z", "w"]] / 4.4, eiv.EIVWarning),
    ],
)
def test_a_fit_that_fails_changes_nothing(estimator, X, failure):
    for _ in ("as it was given", "fitted"):
        before = pickle.dumps(estimator)
        with pytest.raises(failure):
            estimator.fit(X, Y)
        assert pickle.dumps(estimator) == before
        estimator.fit(FRAME, Y)


def test_a_refit_drops_what_only_the_last_fit_had():
    model = eiv.EIVPolynomialRegressor(1, ERROR, method="odr").fit(FRAME, W[:, 0] + Y / 2)
    model.set_params(method="moments").fit(W, Y)
    assert not {"feature_names_in_", "chi_square_"} & vars(model).keys()


def test_numpy_s_global_seed_makes_a_run_repeat():
    def run():
        np.random.seed(0)  # noqa: NPY002
        X, y = eiv.make_eiv_regression(50)
        draws = eiv.DeconvolutionDensity(ERROR).fit(X).sample(3)
        return np.r_[short_test().test(X, y).null_distribution, draws[:, 0]]

    assert_array_equal(run(), run())


def job(seed):
    test = short_test(random_state=seed, method=["adaptive", "multiplier", "hall-ma"][seed % 3])
    model = eiv.EIVPolynomialRegressor(2, ERROR, method="fourier").fit(FRAME, Y)
    return np.r_[
        test.test(FRAME, Y).null_distribution,
        eiv.select_degree(test, W, Y).pvalues[2],
        model.predict_interval(FRAME[:2]).ravel(),
        model.score(FRAME, Y),
        eiv.DeconvolutionDensity(ERROR).fit(W).cdf(0),
    ]


def test_threads_give_the_serial_answers_and_leave_blas_as_it_was():
    with threadpoolctl.threadpool_limits(2):
        expected, pools = list(map(job, range(6))), threadpoolctl.threadpool_info()
        with ThreadPoolExecutor(3) as executor:
            np.testing.assert_allclose(list(executor.map(job, range(6))), expected, rtol=1e-10)
        assert threadpoolctl.threadpool_info() == pools


def blas_threads():
    pools = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
    return {pool["num_threads"] for pool in pools}


@contextmanager
def two_blas_threads():
    """As if from the environment: the thread that set them is gone, and has no say."""

    def set_limits(limits):
        with ThreadPoolExecutor(1) as executor:
            executor.submit(threadpoolctl.threadpool_limits, limits).result()

    before = threadpoolctl.threadpool_info()
    set_limits({"blas": 2})
    try:
        if blas_threads() != {2}:
            pytest.skip("this BLAS has no limit for the whole process")
        yield
    finally:
        set_limits(before)


class PausedTest:
    """A test in a thread of its own, which stops as it reads its y until told to finish."""

    def __init__(self, fails=False):
        self.fails, self.executor = fails, ThreadPoolExecutor(1)
        self.inside, self.may_finish = threading.Event(), threading.Event()
        self.future = self.executor.submit(short_test(random_state=0).test, W, self)
        assert self.inside.wait(60)

    def __array__(self, dtype=None, copy=None):
        self.inside.set()
        self.may_finish.wait(60)
        self.seen = blas_threads()
        return Y * np.nan if self.fails else Y

    def finish(self):
        self.may_finish.set()
        with pytest.raises(ValueError, match="missing") if self.fails else nullcontext():
            return self.future.result().null_distribution


@pytest.mark.parametrize("fails", [False, True])
@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0), (1, 0, 2)])
def test_tests_may_end_in_any_order(order, fails):
    expected = short_test(random_state=0).test(W, Y).null_distribution
    with two_blas_threads():
        tests = [PausedTest(fails) for _ in order]
        found = [tests[k].finish() for k in order]
        assert [test.seen for test in tests] == [{1}] * 3
        assert blas_threads() == {2}
        with threadpoolctl.threadpool_limits(1):  # No idle thread has kept the control.
            assert blas_threads() == {1}
    assert fails or all(np.array_equal(null, expected) for null in found)


def test_a_test_that_outlasts_another_limit_does_not_bring_it_back():
    with two_blas_threads():
        with threadpoolctl.threadpool_limits(1):
            test = PausedTest()
        test.finish()
        assert blas_threads() == {2}


COPIES = {
    "pickle": lambda estimator: pickle.loads(pickle.dumps(estimator)),
    "copy": copy.copy,
    "deepcopy": copy.deepcopy,
    "clone": clone,
}
REQUESTS = [
    (kind, setter)
    for kind in (getattr(eiv, name) for name in eiv.__all__)
    for setter in dir(kind)
    if setter.startswith("set_") and setter.endswith("_request")
]


@pytest.mark.parametrize("how", COPIES)
@pytest.mark.parametrize("alias", ["bars", False, None])
@pytest.mark.parametrize(("kind", "setter"), REQUESTS)
def test_a_copy_has_the_requests_and_does_not_share_them(kind, setter, alias, how):
    def requests(estimator):
        return getattr(estimator.get_metadata_routing(), setter.split("_")[1]).requests

    with config_context(enable_metadata_routing=True):
        original = getattr(kind(), setter)(x_sd=alias)
        copied = COPIES[how](COPIES[how](original))
        assert requests(copied) == requests(kind()) | {"x_sd": alias}
        getattr(copied, setter)(x_sd="other")
        assert requests(original)["x_sd"] == alias


def test_a_saved_pipeline_still_routes_its_bars():
    bars = np.linspace(0.4, 0.6, len(Y))
    with config_context(enable_metadata_routing=True):
        step = eiv.RegressionCalibration().set_fit_request(x_sd="bars")
        pipeline = make_pipeline(step.set_transform_request(x_sd="bars"), LinearRegression())
        expected = pipeline.fit(W, Y, bars=bars).predict(W, bars=bars)
        assert_array_equal(COPIES["pickle"](pipeline).predict(W, bars=bars), expected)


@pytest.mark.parametrize("scope", [{}, {"module": __name__}, {"message": "These rows"}])
@pytest.mark.parametrize(("action", "count"), [("always", 3), ("default", 1), ("ignore", 0)])
def test_pythons_filters_decide_whatever_came_before(scope, action, count):
    model = eiv.EIVPolynomialRegressor(2).fit(W, Y, x_sd=np.linspace(0.4, 0.6, len(Y)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.resetwarnings()
        warnings.filterwarnings(action, **scope)
        for _ in range(3):
            model.score(W, Y)
        assert len(caught) == count
        warnings.filterwarnings("error", **scope)
        with pytest.raises(eiv.EIVWarning, match="stood in"):
            model.score(W, Y)


def test_no_call_swaps_the_warning_filters(monkeypatch):
    job(0)  # Imports may.
    with pytest.warns(DataConversionWarning), monkeypatch.context() as patch:  # noqa: PT031
        patch.setattr(warnings, "catch_warnings", None)
        filters = list(warnings.filters)
        for seed in range(3):
            job(seed)
        eiv.EIVPolynomialRegressor(2, ERROR).fit(FRAME, Y[:, None])
        assert warnings.filters == filters

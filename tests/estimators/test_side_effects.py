"""A call changes nothing but what it is meant to, even if it fails or shares the process."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import threadpoolctl
from numpy.testing import assert_array_equal
from sklearn.exceptions import DataConversionWarning

import sklearn_eiv as eiv

W, Y = eiv.make_eiv_regression(200, random_state=0)
FRAME = pd.DataFrame({"w": W[:, 0], "z": np.random.default_rng(1).normal(size=200)})
ERROR = eiv.NormalError(sd=0.5)


def short_test(**options):
    return eiv.PolynomialFitTest(2, ERROR, n_resamples=39, **options)


@pytest.mark.parametrize(
    "estimator",
    [eiv.EIVPolynomialRegressor(2, ERROR), short_test(), eiv.DeconvolutionDensity(ERROR)],
)
@pytest.mark.parametrize(
    ("X", "failure"),
    [(FRAME[["z", "w"]] * np.nan, ValueError), (FRAME[["z", "w"]] / 100, eiv.EIVWarning)],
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


def test_no_call_swaps_the_warning_filters(monkeypatch):
    job(0)  # Imports may.
    with pytest.warns(DataConversionWarning), monkeypatch.context() as patch:  # noqa: PT031
        patch.setattr(warnings, "catch_warnings", None)
        filters = list(warnings.filters)
        for seed in range(3):
            job(seed)
        eiv.EIVPolynomialRegressor(2, ERROR).fit(FRAME, Y[:, None])
        assert warnings.filters == filters

"""Bad input gets an error that names the argument, the place and the remedy."""

import astropy.units as u
import numpy as np
import pandas as pd
import polars as pl
import pytest
from astropy.utils.masked import Masked

from sklearn_eiv import (
    DeconvolutionDensity,
    EIVPolynomialRegressor,
    HallMaBootstrap,
    LaplaceError,
    NormalError,
    PolynomialFitTest,
    ReplicateError,
    SampledError,
    make_eiv_regression,
)

X, Y = make_eiv_regression(40, random_state=0)
SD = np.linspace(0.3, 0.6, 40)
ROW_7 = np.arange(40) == 7
SUPERVISED = [EIVPolynomialRegressor, PolynomialFitTest]
every_estimator = pytest.mark.parametrize("estimator", [*SUPERVISED, DeconvolutionDensity])
HOLES = {
    "nan": lambda values: np.where(ROW_7, np.nan, values),
    "inf": lambda values: np.where(ROW_7, -np.inf, values),
    "NA": lambda values: pd.Series(values, dtype="Float64").mask(ROW_7),
    "None": lambda values: np.where(ROW_7, None, values),
    "masked": lambda values: np.ma.array(values, mask=ROW_7),
    "astropy masked": lambda values: Masked(values, mask=ROW_7),
}


@every_estimator
@pytest.mark.parametrize("hole", HOLES.values(), ids=HOLES)
def test_holes_are_located(estimator, hole):
    w = hole(X[:, 0])
    with pytest.raises(ValueError, match=r"X holds .* at row 7"):
        estimator().fit(w.to_frame() if isinstance(w, pd.Series) else w[:, None], Y, x_sd=SD)
    with pytest.raises(ValueError, match=r"x_sd holds .* at row 7"):
        estimator().fit(X, Y, x_sd=hole(SD))
    if estimator in SUPERVISED:
        with pytest.raises(ValueError, match=r"y holds .* at row 7"):
            estimator().fit(X, hole(Y), x_sd=SD)


@every_estimator
@pytest.mark.parametrize(
    ("error", "x_sd", "message"),
    [
        (None, np.where(ROW_7, -1, SD), "x_sd .* non-negative, but is -1 at row 7"),
        (None, SD[:-1], "x_sd must hold one value for each of the 40 rows"),
        (None, [SD, SD], "must be symmetric.*logs"),
        (None, np.c_[SD, SD], "must be symmetric.*logs"),
        (0.5, None, r"NormalError\(sd=0.5\) or error=NormalError\(var=0.5\)"),
        (NormalError, None, r"such as NormalError\(sd=0.5\)"),
        (SD, None, "pass x_sd="),
        (NormalError(sd=1), SD, "both give the size"),
        (ReplicateError(), SD, "both give the size"),
        (LaplaceError(), None, "no size"),
        (ReplicateError(), None, "no row has two"),
    ],
)
def test_statements_of_the_error(estimator, error, x_sd, message):
    with pytest.raises((ValueError, TypeError), match=message):
        estimator(error=error).fit(X, Y, x_sd=x_sd)


@pytest.mark.parametrize("estimator", SUPERVISED)
@pytest.mark.parametrize(
    ("error", "bars", "message"),
    [
        (None, {"y_sd": 1, "xy_corr": 1.5}, r"in \[-1, 1\]"),
        (None, {"xy_corr": 0.5}, "needs y_sd"),
        (LaplaceError(), {"y_sd": 1, "xy_corr": 0.5}, "needs normal errors"),
        (None, {"y_sd": -1}, "y_sd .* non-negative"),
    ],
)
def test_bars_in_y(estimator, error, bars, message):
    with pytest.raises(ValueError, match=message):
        estimator(error=error).fit(X, Y, x_sd=SD, **bars)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: NormalError(0.5), r"NormalError\(sd=0.5\) or NormalError\(var=0.5\)"),
        (lambda: NormalError(sd=-1), "non-negative"),
        (lambda: NormalError(var=np.nan), "finite"),
        (lambda: NormalError(sd="1"), "must be a number"),
        (lambda: NormalError(sd=1 * u.m), "carries a unit"),
        (lambda: LaplaceError(sd=1, var=1), "only one of"),
        (lambda: NormalError(sd=SD), "pass x_sd="),
        (lambda: NormalError(reliability=0), r"in \(0, 1\]"),
        (lambda: NormalError(reliability=80), r"in \(0, 1\]"),
        (lambda: ReplicateError("t"), "'normal', 'laplace' or 'empirical'"),
        (lambda: SampledError([1.0]), "at least two"),
        (lambda: SampledError(np.ma.array(SD, mask=ROW_7)), "at row 7"),
        (lambda: HallMaBootstrap(bandwidth=0), "positive number or 'auto'"),
        (lambda: HallMaBootstrap(support=(2, 1)), "in order"),
        (lambda: HallMaBootstrap(residuals="wild"), "residuals must be one of"),
    ],
)
def test_constructors(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


@every_estimator
@pytest.mark.parametrize(
    ("frame", "remedy"),
    [
        (pd.DataFrame({"w": X[:, 0], "odd": ["1", "2"] * 20}), "OneHotEncoder"),
        (pd.DataFrame({"w": X[:, 0], "odd": pd.date_range("2020", periods=40)}), "days since"),
        (
            pd.DataFrame({"w": X[:, 0], "odd": pd.date_range("2020", periods=40, tz="UTC")}),
            "days since",
        ),
        (pl.DataFrame({"w": X[:, 0], "odd": ["a", "b"] * 20}), "OneHotEncoder"),
    ],
)
def test_columns_that_are_not_numbers(estimator, frame, remedy):
    read = "odd" if estimator is DeconvolutionDensity else "w"  # It ignores all other columns.
    with pytest.raises(ValueError, match=f"Column 'odd' of X.*{remedy}"):
        estimator(noisy_feature=read).fit(frame, Y, x_sd=SD)


@every_estimator
def test_a_repeated_column_name(estimator):
    with pytest.raises(ValueError, match="X has a repeated column name"):
        estimator().fit(pd.DataFrame(np.c_[X, Y], columns=["a", "a"]), Y, x_sd=SD)


@every_estimator
def test_units_that_differ(estimator):
    with pytest.raises(ValueError, match=r"x_sd is in cm, but its readings are in m\. Convert"):
        estimator().fit(X * u.m, Y, x_sd=100 * SD * u.cm)


def test_later_input_in_another_unit():
    model = EIVPolynomialRegressor().fit(X * u.m, Y * u.s, x_sd=0.5)
    with pytest.raises(ValueError, match="X is in km, but the fit was in m"):
        model.predict(X * u.km)
    with pytest.raises(ValueError, match="y is in h, but the fit was in s"):
        model.score(X * u.m, Y * u.h)
    with pytest.raises(ValueError, match="x is in km, but the fit was in m"):
        DeconvolutionDensity().fit(X * u.m, x_sd=0.5).cdf([1] * u.km)


@every_estimator
def test_replicates(estimator):
    readings = np.c_[X, X + np.random.default_rng(0).normal(size=(40, 1))]
    with pytest.raises(ValueError, match=r"Row 7 of X.*no reading"):
        estimator(error=ReplicateError()).fit(np.where(ROW_7[:, None], np.nan, readings), Y)
    with pytest.raises(ValueError, match="no row has two"):
        estimator(error=ReplicateError()).fit(
            np.where(np.eye(2)[np.arange(40) % 2], np.nan, readings), Y
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"degree": 21}, "from 0 to 20"),
        ({"degree": 1.5}, "degree must be an integer"),
        ({"method": "ols"}, "method must be one of"),
        ({"weighting": "inverse"}, "weighting must be one of"),
        ({"noisy_feature": 1}, "out of range"),
        ({"noisy_feature": "w"}, "no column names"),
        ({"noisy_feature": [0]}, "only with error=ReplicateError"),
    ],
)
@pytest.mark.parametrize("estimator", SUPERVISED)
def test_parameters(estimator, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        estimator(**options).fit(X, Y, x_sd=0.5)


@pytest.mark.parametrize(
    "options",
    [{"n_resamples": 10_000_001}, {"n_resamples": 0}, {"n_jobs": 0}, {"random_state": "a"}],
)
def test_parameters_of_the_test(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        PolynomialFitTest(**options).test(X, Y, x_sd=0.5)


def test_residuals_need_the_bars_that_fit_had():
    model = EIVPolynomialRegressor().fit(X, Y, x_sd=SD)
    with pytest.raises(ValueError, match=r"pass x_sd=.*from_columns or metadata routing"):
        model.residuals(X, Y)
    with pytest.raises(ValueError, match="pass xy_corr="):
        model.fit(X, Y, x_sd=SD, y_sd=1, xy_corr=0.2).residuals(X, Y, x_sd=SD)


@pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")
@pytest.mark.parametrize("estimator", SUPERVISED)
@pytest.mark.parametrize("name", ["scatter", "sd", "x_sd", "y_sd"])
def test_a_size_that_would_overflow(estimator, name):
    def fit(size):
        sizes = {"scatter": None, "sd": None, "x_sd": None, "y_sd": None}
        sizes |= {"x_sd" if name == "x_sd" else "sd": 0.5, name: size}
        model = estimator(2, NormalError(sd=sizes.pop("sd")), scatter=sizes.pop("scatter"))
        return model.fit(X, Y, **sizes)

    for size in (1e20, 1e50):
        if name in ("sd", "x_sd"):
            with pytest.raises(ValueError, match="too large for these data"):
                fit(size)
            continue
        model = fit(size)
        assert np.isfinite(
            (model.result_.estimator if hasattr(model, "test") else model).coef_
        ).all()
    with pytest.raises(ValueError, match=f"{name} .*overflow"):
        fit(1e200)


def test_an_unknown_size_is_answered_in_public_names():
    with pytest.raises(TypeError, match=r"^LaplaceError got .*'ratio'.*sd, var and reliability"):
        LaplaceError(ratio=1)

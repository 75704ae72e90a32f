"""Every pair of choices works and changes the result, or is refused by name."""

import re
from functools import cache, partial
from inspect import signature
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import sklearn_eiv as eiv

# Most choices misdescribe these data, which is beside the point here.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")

N = 150
RNG = np.random.default_rng(0)
TRUE_X, TRUE_V, STUDY = RNG.uniform(2, 40, (3, N))
GROUP = RNG.integers(2, size=N)
TABLE = pd.DataFrame(
    {
        "w": RNG.poisson(TRUE_X),
        "w2": RNG.poisson(TRUE_X),
        "v": RNG.poisson(TRUE_V),
        "group": GROUP,
    }
)
Y = 3 + TRUE_X + 0.005 * TRUE_X**2 + 0.3 * TRUE_V + 2 * GROUP + RNG.normal(0, 5, N)
BARS = RNG.uniform(2, 4, (N, 3))


class Choice(NamedTuple):
    """An argument that a user may add to a plain call."""

    argument: str
    value: object
    needs: dict  # other arguments, without which it means nothing
    named: str  # a pattern for its name in a refusal


def statement(error, named=None, **needs):
    return Choice("error", error, needs, "|".join([named or type(error).__name__, *needs]))


def option(name, value, **needs):
    return Choice(name, value, needs, "|".join([name, *needs]))


CHOICES = {
    "normal": statement(eiv.NormalError(sd=2)),
    "reliability": statement(eiv.NormalError(reliability=0.9)),
    "se": statement(eiv.NormalError(sd=3, se=0.5), "se="),
    "laplace": statement(eiv.LaplaceError(sd=3)),
    "symmetric": statement(eiv.SymmetricError(sd=3)),
    "se of bars": statement(eiv.NormalError(se=0.1), "se=", x_sd=BARS[:, 1]),
    "laplace bars": statement(eiv.LaplaceError(), x_sd=BARS[:, 1]),
    "symmetric bars": statement(eiv.SymmetricError(), x_sd=BARS[:, 1]),
    "proportional": statement(eiv.ProportionalError(cv=0.15)),
    "poisson": statement(eiv.PoissonError()),
    "varying": statement(eiv.VaryingError(partial(np.interp, xp=[0, 40], fp=[2, 4]))),
    "sampled": statement(eiv.SampledError(RNG.normal(0, 3, N))),
    "paired": statement(
        eiv.PairedError(readings=1 + 0.9 * STUDY + RNG.normal(0, 3, N), true_values=STUDY)
    ),
    "replicates": statement(eiv.ReplicateError()),
    "empirical": statement(eiv.ReplicateError("empirical")),
    "weighting": option("weighting", "inverse-variance", y_sd=BARS[:, 2]),
    "y_error": option("y_error", eiv.ProportionalError(cv=0.1, sd=2)),
    "absolute_bars": option("absolute_bars", False, y_sd=BARS[:, 2]),
    "cov_type": option("cov_type", "small-sample"),
    "scatter": option("scatter", 4.0),
    "fit_intercept": option("fit_intercept", False),
    "interactions": option("interactions", ["group"]),
    "noisy_covariates": option("noisy_covariates", {"v": eiv.NormalError(sd=4)}),
    "x_sd": option("x_sd", BARS[:, 0]),
    "y_sd": option("y_sd", BARS[::-1, 2]),
    "xy_corr": option("xy_corr", 0.4, y_sd=BARS[:, 2]),
    "error_cov": option("error_cov", [[7.0, 3.0], [3.0, 9.0]]),
    "clusters": option("clusters", np.arange(N) % 30),
    "strata": option("strata", np.arange(N) % 3),
    "survey_weight": option("survey_weight", RNG.uniform(100, 300, N)),
    "sample_weight": option("sample_weight", RNG.integers(1, 3, N)),
}

REGRESSOR = partial(eiv.EIVPolynomialRegressor, 2, cov_type="sandwich")
TEST = partial(eiv.PolynomialFitTest, 1, n_resamples=3, random_state=0)
METHODS = {
    "moments": partial(REGRESSOR, method="moments"),
    "unstabilised": partial(REGRESSOR, stabilize=False),
    "fourier": partial(REGRESSOR, method="fourier"),
    "odr": partial(REGRESSOR, method="odr"),
    "likelihood": partial(REGRESSOR, method="likelihood"),
    "robust": partial(REGRESSOR, method="robust"),
    "auto": partial(TEST, method="auto"),
    "adaptive": partial(TEST, method="adaptive"),
    "multiplier": partial(TEST, method="multiplier"),
    "chi-square": partial(TEST, method="chi-square", scatter=6.0),
    "hall-ma": partial(TEST, method="hall-ma"),
    "hall-ma by moments": partial(TEST, method=eiv.HallMaBootstrap(x_law="moments")),
    "density": partial(eiv.DeconvolutionDensity),
    "kernel": partial(eiv.DeconvolutionDensity, method="kernel"),
}
# Each method meets each choice, and the two defaults meet each pair of choices.
DEFAULTS = ("moments", "auto")
OF_Y = ("y_sd", "y_error")
# These weight by the bars whether or not they are asked to.
ALREADY_SO = {(method, "weighting") for method in ("odr", "likelihood", "robust", "chi-square")}


def takes(method, choice):
    kind = METHODS[method].func
    known = {*signature(kind).parameters, *signature(kind.fit).parameters}
    return known >= {choice.argument, *choice.needs}


def numbers(model, X, rows):
    bars = {k: v for k, v in rows.items() if k in ("x_sd", "y_sd", "xy_corr", "error_cov")}
    return np.r_[model.coef_, model.covariance_.ravel(), model.residuals(X, Y, **bars)]


@cache
def outcome(method, chosen, prepared):
    """Return the numbers that a call gives, or its refusal, with all that `prepared` needs."""
    rows = {k: v for name in prepared for k, v in CHOICES[name].needs.items()}
    rows |= {CHOICES[name].argument: CHOICES[name].value for name in chosen}
    if "x_sd" not in rows and "error_cov" not in rows:
        rows.setdefault("error", eiv.NormalError(sd=3))
    estimator, X = METHODS[method](noisy_feature="w"), TABLE.drop(columns="w2")
    if isinstance(rows.get("error"), eiv.ReplicateError):
        X, rows["noisy_feature"] = TABLE, ["w", "w2"]
    settings = {name: rows.pop(name) for name in estimator.get_params().keys() & rows}
    try:
        estimator.set_params(**settings).fit(X, Y, **rows)
    except ValueError as refusal:
        return str(refusal)
    if method == "density":
        return np.r_[estimator.cdf([10, 20, 30]), estimator.probability(20).std_error]
    if method == "kernel":
        return estimator.cdf([10, 20, 30])
    if isinstance(estimator, eiv.EIVPolynomialRegressor):
        return np.r_[numbers(estimator, X, rows), estimator.score(X, Y, **rows)]
    result = estimator.result_
    own = np.r_[result.statistic, result.pvalue, result.null_distribution]
    # The multiplier takes each row's noise from its residual, so these reach only the fit.
    return np.r_[own, numbers(result.estimator, X, rows)] if {*OF_Y} & {*prepared} else own


def is_same(a, b):
    return not isinstance(b, str) and a.shape == b.shape and np.allclose(a, b, rtol=1e-9, atol=0)


def faults_of(method, chosen):
    prepared = tuple(name for name in chosen if CHOICES[name].needs or name in OF_Y)
    result = outcome(method, chosen, prepared)
    if isinstance(result, str):
        is_named = any(re.search(CHOICES[name].named, result) for name in chosen)
        if not is_named or not re.search("refuses|both give|already states|needs normal", result):
            yield f"{chosen} is refused, but not by name: {result}"
    elif not np.isfinite(result).all():
        yield f"{chosen} is not finite"
    else:
        for name in chosen:
            without = outcome(method, tuple(other for other in chosen if other != name), prepared)
            # A test with a stated scatter always weights its rows by their variances.
            is_implied = (method, name) == ("auto", "weighting") and "scatter" in chosen
            if is_same(result, without) and (method, name) not in ALREADY_SO and not is_implied:
                yield f"{name} has no effect in {chosen}"


@pytest.mark.parametrize("method", METHODS)
def test_every_pair_works_or_is_refused_by_name(method):
    names = [name for name, choice in CHOICES.items() if takes(method, choice)]
    cases = [*zip(names), *(combinations(names, 2) if method in DEFAULTS else ())]
    possible = [case for case in cases if len({CHOICES[c].argument for c in case}) == len(case)]
    assert not [fault for chosen in possible for fault in faults_of(method, chosen)]

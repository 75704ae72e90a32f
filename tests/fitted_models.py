"""One parabola, fitted under every error statement, method and model option."""

import warnings
from functools import cache

import numpy as np
import pandas as pd

from sklearn_eiv import (
    EIVPolynomialRegressor,
    LaplaceError,
    NormalError,
    PairedError,
    PoissonError,
    ProportionalError,
    ReplicateError,
    SampledError,
    SymmetricError,
    VaryingError,
)

RNG, N = np.random.default_rng(0), 600
TRUE_X, Z, V = RNG.uniform(100, 300, N), RNG.integers(2, size=N), RNG.normal(5, 2, N)
DATA = pd.DataFrame(
    {
        "z": Z,
        "x": RNG.normal(TRUE_X, 8),
        "again": RNG.normal(TRUE_X, 8),
        "count": RNG.poisson(TRUE_X),
        "v": RNG.normal(V, 0.5),
    }
)
Y = RNG.normal(0.5 * TRUE_X - 0.001 * TRUE_X**2 + Z * TRUE_X / 100 + 0.3 * V, 1)
STANDARDS = RNG.uniform(100, 300, 400)
NORMAL = NormalError(sd=8)
# The columns, the options besides a degree of 2, and the keywords of fit.
CASES = {
    "normal": ("x", {"error": NORMAL}, {}),
    "uncertain size": ("x", {"error": NormalError(sd=8, se=0.5)}, {}),
    "laplace": ("x", {"error": LaplaceError(sd=8)}, {}),
    "symmetric": ("x", {"error": SymmetricError(sd=8)}, {}),
    "sampled": ("x", {"error": SampledError(RNG.normal(0, 8, 2000))}, {}),
    "proportional": ("x", {"error": ProportionalError(cv=0.03, sd=4)}, {}),
    "varying": ("x", {"error": VaryingError(sd=lambda x: 7 + np.tanh(x / 200))}, {}),
    "poisson": ("count", {"error": PoissonError()}, {}),
    "paired": (
        "x",
        {"error": PairedError(readings=RNG.normal(STANDARDS, 8), true_values=STANDARDS)},
        {},
    ),
    "replicates": ("x again", {"error": ReplicateError()}, {}),
    "bars": ("x", {}, {"x_sd": RNG.uniform(7, 9, N), "y_sd": RNG.uniform(0, 1, N)}),
    "fourier": ("x", {"error": NORMAL, "method": "fourier"}, {}),
    "odr": ("x", {"error": NORMAL, "method": "odr"}, {"y_sd": 0.5}),
    "stated scatter": ("x", {"error": NORMAL, "method": "odr", "scatter": 1.6}, {}),
    "no intercept": ("x", {"error": NORMAL, "fit_intercept": False}, {}),
    "covariate": ("z x", {"error": NORMAL, "noisy_feature": "x"}, {}),
    "interaction": ("z x", {"error": NORMAL, "interactions": ["z"]}, {}),
    "everything": (
        "v x again z",
        {
            "error": ReplicateError(),
            "interactions": ["z"],
            "noisy_covariates": {"v": NormalError(sd=0.5)},
            "fit_intercept": False,
        },
        {"clusters": np.arange(N) % 40, "survey_weight": RNG.uniform(1, 3, N)},
    ),
}


@cache
def fitted(case):
    columns, options, keywords = CASES[case]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "method='odr' is biased")  # It is, a little.
        return EIVPolynomialRegressor(2, **options).fit(DATA[columns.split()], Y, **keywords)

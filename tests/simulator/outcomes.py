"""Fits of simulated data, held against the truth."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial

import sklearn_eiv as eiv

# In standard errors: a normal estimate strays this far once in 150,000 times.
FAR = 4.5


class Outcome(NamedTuple):
    """A fit against the truth. An intercept that was held at 0 is left out."""

    terms: np.ndarray
    z: np.ndarray
    covered: np.ndarray
    warnings: list


def fit(data, confidence_level=0.95):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", eiv.EIVWarning)
        model = eiv.EIVPolynomialRegressor(**data.options).fit(data.X, data.y, **data.keywords)
        table = model.summary(confidence_level=confidence_level)
    free = slice(0 if model.fit_intercept else 1, None)
    truth = data.truth[free]
    return Outcome(
        np.array(table.terms)[free],
        (table.estimate[free] - truth) / table.std_error[free],
        (table.lower[free] <= truth) & (truth <= table.upper[free]),
        [str(warning.message) for warning in caught],
    )


def fit_spline(data, confidence_level=0.95):
    """Compare the curve at `points`, where every covariate is 0, and the covariates' terms."""
    taken = eiv.EIVSplineRegressor().get_params().keys() & data.options.keys()
    model = eiv.EIVSplineRegressor(**{name: data.options[name] for name in taken})
    X = np.zeros((len(data.points), data.X.shape[1]))
    X[:, np.atleast_1d(model.noisy_feature)] = data.points[:, None]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", eiv.EIVWarning)
        model.fit(data.X, data.y, **data.keywords)
        curve = model.evaluate(X, confidence_level=confidence_level).to_frame()
        table = model.summary(confidence_level=confidence_level).to_frame()
    found = pd.concat([curve, table.loc[model.term_names_]])
    powers, covariates = np.split(data.truth, [data.options["degree"] + 1])
    truth = np.r_[Polynomial(powers)(data.points), covariates]
    return Outcome(
        found.index.to_numpy(),
        ((found.estimate - truth) / found.std_error).to_numpy(),
        ((found.lower <= truth) & (truth <= found.upper)).to_numpy(),
        [str(warning.message) for warning in caught],
    )

"""How far an estimate moves when only the rows' order and the data's last digits change."""

import warnings

import numpy as np

import sklearn_eiv as eiv

# In standard errors.
MOST_MOVE = 1e-3


def with_ties(data):
    """Return the data rounded, so that readings, responses and bars all recur."""
    bars = {k: v.round(2) for k, v in data.keywords.items() if k in ("x_sd", "y_sd")}
    return data._replace(X=data.X.round(1), y=data.y.round(1), keywords=data.keywords | bars)


def disturbed(data, rng):
    """Return the rows shuffled, with noise of 1e-15 in every number that is no label or mark."""
    order = rng.permutation(len(data.y))

    def noisy(values):
        values = values[order]
        if values.dtype.kind != "f":
            return values
        return values * (1 + 1e-15 * rng.normal(size=values.shape))

    keywords = {name: noisy(values) for name, values in data.keywords.items()}
    return data._replace(X=noisy(data.X), y=noisy(data.y), keywords=keywords)


def largest_move(data, rng, regressor=eiv.EIVPolynomialRegressor):
    """Return that of any estimate or standard error, in standard errors."""
    taken = regressor().get_params().keys() & data.options.keys()
    model = regressor(**{name: data.options[name] for name in taken})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", eiv.EIVWarning)
        first, second = (
            model.fit(one.X, one.y, **one.keywords).summary()
            for one in (data, disturbed(data, rng))
        )
    free = first.std_error > 0
    moves = np.array([second.estimate - first.estimate, second.std_error - first.std_error])
    return np.abs(moves[:, free] / first.std_error[free]).max()

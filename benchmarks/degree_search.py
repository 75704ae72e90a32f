"""How often a five-fold search over degrees 1 to 5 finds the true degree."""

import numpy as np
import sklearn
from designs import NULLS
from harness import Study, percent
from sklearn.model_selection import GridSearchCV

from sklearn_eiv import EIVPolynomialRegressor, make_eiv_regression

NAMES, GRID = ("paper-normal", "quadratic", "cubic"), {"degree": [1, 2, 3, 4, 5]}


def chosen(model, X, y, scoring=None, **bars):
    return GridSearchCV(model, GRID, scoring=scoring).fit(X, y, **bars).best_params_["degree"]


def trial(rng, name, n):
    design = NULLS[name]
    model, data = EIVPolynomialRegressor(error=design.error), design.simulate(rng, n)
    return [chosen(model, *data, scoring) == design.degree for scoring in (None, "r2")]


def search(study):
    rows = []
    for n, name in ((n, name) for n in (200, 2000) for name in NAMES):
        shares = study.repeat(("search", name, n, False), trial, name, n).mean(axis=0)
        rows.append([f"`{name}`", f"{n:,}", *map(percent, shares)])
    return ["Design", "n", "`score`", '`scoring="r2"`'], rows


def bars_trial(rng, name):
    design, x_sd = NULLS[name], rng.uniform(0.2, 1.2, 2000)
    X, y = make_eiv_regression(2000, coef=design.curve.coef, x_sd=x_sd, random_state=rng)
    with sklearn.config_context(enable_metadata_routing=True):
        routed = chosen(EIVPolynomialRegressor(), X, y, x_sd=x_sd)
    in_a_column = chosen(EIVPolynomialRegressor(from_columns={"x_sd": 1}), np.c_[X, x_sd], y)
    standing_in = chosen(EIVPolynomialRegressor(), X, y, x_sd=x_sd)
    return np.equal([routed, in_a_column, standing_in], design.degree)


def search_with_bars(study):
    rows = [
        [f"`{name}`", *map(percent, study.repeat(("bars", name), bars_trial, name).mean(axis=0))]
        for name in NAMES
    ]
    return ["Design", "Routing on", "`from_columns`", "`x_sd=`, routing off"], rows


if __name__ == "__main__":
    Study(__doc__, sets=200).run(search=search, search_with_bars=search_with_bars)

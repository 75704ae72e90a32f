"""How often a five-fold search over degrees 1 to 5 finds the true degree."""

import sklearn
from designs import NULLS
from harness import Study, percent
from sklearn.model_selection import GridSearchCV

from sklearn_eiv import EIVPolynomialRegressor, make_eiv_regression

CELLS = [(name, n, False) for n in (200, 2000) for name in ("paper-normal", "quadratic", "cubic")]


def trial(rng, name, n, with_bars):
    design = NULLS[name]
    (X, y), error, bars = design.simulate(rng, n), design.error, {}
    if with_bars:
        error, bars = None, {"x_sd": rng.uniform(0.2, 1.2, n)}
        X, y = make_eiv_regression(n, coef=design.curve.coef, random_state=rng, **bars)
    found = []
    for scoring in (None, "r2"):
        search = GridSearchCV(
            EIVPolynomialRegressor(error=error), {"degree": [1, 2, 3, 4, 5]}, scoring=scoring
        )
        with sklearn.config_context(enable_metadata_routing=with_bars):
            found.append(search.fit(X, y, **bars).best_params_["degree"] == design.degree)
    return found


def main():
    study, rows = Study(__doc__, sets=200), []
    for name, n, with_bars in [*CELLS, ("quadratic", 2000, True)]:
        shares = study.repeat(("search", name, n, with_bars), trial, name, n, with_bars).mean(
            axis=0
        )
        label = f"`{name}`" + (", routed `x_sd` from 0.2 to 1.2" if with_bars else "")
        rows.append([label, f"{n:,}", *map(percent, shares)])
    study.report("search", ["Design", "n", "`score`", '`scoring="r2"`'], rows)


if __name__ == "__main__":
    main()

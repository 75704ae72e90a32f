"""Coverage and level of what a fitted regressor can be asked, and of the misfit band."""

import numpy as np
from designs import NULLS
from harness import Study, inside, percent
from sklearn.base import clone

from sklearn_eiv import EIVPolynomialRegressor, ResidualDisplay

NAMES = ("paper-normal", "quadratic", "skewed-x", "unequal-noise")
CELLS = [(name, n) for name in NAMES for n in (200, 2000)]


class Undrawn(ResidualDisplay):
    def plot(self, ax=None, **keywords):
        return self


def covers(estimates, truth):
    """Return whether the only estimate's interval holds the truth; NaN if there is none."""
    found = len(estimates) == 1 and np.isfinite(estimates.estimate[0])
    return inside(truth, estimates.lower[0], estimates.upper[0]) if found else np.nan


def leaves_zero(display):
    return (display.lower > 0).any() or (display.upper < 0).any()


def trial(rng, name, n):
    design, curved = NULLS[name], NULLS[name].degree > 1
    curve, (X, y) = design.curve, design.simulate(rng, n)
    model = EIVPolynomialRegressor(design.degree, design.error).fit(X, y)
    # The far branch of the quadratic reaches 10.6 only at x = -5.5, beyond most samples' range.
    x = 3.5 if curved else 2.0
    larger = clone(model).set_params(degree=design.degree + 2).fit(X, y)
    exact_x = design.draw_x(rng, n)
    no_scatter = clone(model).fit(rng.normal(exact_x, design.error_sd)[:, None], curve(exact_x))
    return [
        covers(model.evaluate([[2.0]], derivative=1), curve.deriv()(2)),
        covers(model.evaluate([[3.0]], reference=[[1.0]]), curve(3) - curve(1)),
        covers(model.turning_points(), -1) if curved else np.nan,
        covers(model.inverse_predict(curve(x)), x),
        np.nan if name == "unequal-noise" else inside(1, *model.scatter_interval()),
        no_scatter.scatter_interval()[0] == 0,
        clone(model).set_params(degree=design.degree + 1).fit(X, y).summary().pvalue[-1] <= 0.05,
        larger.wald_test(larger.term_names_[-2:]).pvalue <= 0.05,
        leaves_zero(Undrawn.from_estimator(model, X, y)),
    ]


def questions(study):
    rows = []
    for name, n in CELLS:
        results = np.ma.masked_invalid(study.repeat(("questions", name, n), trial, name, n))
        rows.append([f"`{name}`, {n:,}", *map(percent, results.mean(axis=0).filled(np.nan))])
    covered = ["Slope", "Difference", "Turning point", "x read back", "Scatter 1", "Scatter 0"]
    return ["Design, n", *covered, "Wald, 1 term", "Wald, 2 terms", "Band leaves zero"], rows


if __name__ == "__main__":
    Study(__doc__, sets=1000).run(questions=questions)

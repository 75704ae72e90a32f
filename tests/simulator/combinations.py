"""The axes of a combination, and the data that honour one."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from simulator.designs import DESIGNS, select_on_y
from simulator.errors import ERRORS, FOLLOWING
from simulator.options import CURVE, PARTS, Draft, censor


def named(*values):
    return {value: value for value in values}


AXES = {
    "error": ERRORS,
    "reliability": named(0.75, 0.85, 0.95),
    "degree": named(1, 2, 3),
    "method": named("moments", "fourier", "odr"),
    "weighting": {"": "auto", **named("uniform", "inverse-variance")},
    "design": DESIGNS,
    "intercept": {"": True, "no intercept": False},
    **PARTS,
    "limits": {"": None},
}
# The likelihoods refuse most errors and take seconds at the sweep's size, so they have their own.
LIKELIHOOD_AXES = AXES | {
    "method": named("likelihood", "robust"),
    "limits": {"": None, "upper limits": "upper_limit", "lower limits": "lower_limit"},
}


@dataclass(frozen=True)
class Combination:
    """The name of one entry on each axis."""

    error: str = "normal"
    reliability: float = 0.85
    degree: int = 1
    method: str = "moments"
    weighting: str = ""
    design: str = "independent"
    intercept: str = ""
    covariate: str = ""
    noisy_covariate: str = ""
    interaction: str = ""
    y_bars: str = ""
    scatter: str = ""
    limits: str = ""

    def __str__(self):
        size = "(small)" if self.needs_small_errors else self.reliability
        axes = ("weighting", "design", "intercept", *PARTS, "limits")
        rest = (getattr(self, axis) for axis in axes)
        first = f"{self.error} {size}, degree {self.degree}, {self.method}"
        return ", ".join([first, *filter(None, rest)])

    @property
    def is_misstated(self):
        """Whether an option takes the error as it was given, where only the default is right."""
        weights_by_bars = self.method not in ("moments", "fourier")
        if self.error == "bars from readings":
            return weights_by_bars or bool(self.weighting)
        return self.error == "replicates by level" and weights_by_bars

    @property
    def needs_small_errors(self):
        return self.method == "odr" and (self.degree > 1 or self.error in FOLLOWING)


class Data(NamedTuple):
    options: dict  # for the regressor and, but for the method, for the test
    X: np.ndarray
    y: np.ndarray
    keywords: dict
    truth: np.ndarray  # in the order of summary().estimate
    points: np.ndarray  # true values of x, well inside its range


def simulate(combination, rng, n):
    """Return about n rows of which all that the combination states is true."""
    entry = {
        axis: (table | LIKELIHOOD_AXES[axis])[getattr(combination, axis)]
        for axis, table in AXES.items()
    }
    plan, sd = entry["design"](rng, n), np.sqrt(1 / combination.reliability - 1)
    # In standard errors, the bias of "odr" on a curve grows as the error's variance times √n. With
    # bars that follow x it grows as a higher power.
    small = 0.4 * n**-0.25
    x = entry["error"](rng, plan.t, small if combination.needs_small_errors else sd)
    options = {
        "degree": entry["degree"],
        "error": x.statement,
        "method": entry["method"],
        "weighting": entry["weighting"],
        "fit_intercept": entry["intercept"],
    }
    given = {**plan.keywords, "x_sd": x.x_sd, "xy_corr": x.xy_corr}
    keywords = {name: value for name, value in given.items() if value is not None}
    if combination.method == "odr" and combination.noisy_covariate.startswith(FOLLOWING):
        sd = small
    draft = Draft(rng, plan, x, combination.degree, sd, options, keywords)

    constant, powers, values = draft.in_x(CURVE)
    constant *= entry["intercept"]
    draft.add([], [constant], constant)
    places = draft.add(x.columns, powers, values)
    options["noisy_feature"] = list(places) if len(places) > 1 else places[0]
    for k, dummy in enumerate(plan.dummies):
        draft.add([dummy], [np.cos(k)], np.cos(k) * dummy)
    for axis in PARTS:
        entry[axis](draft)

    X, y = np.column_stack(draft.columns), draft.y
    if combination.method == "robust":
        y = y + (rng.random(len(y)) < 0.04) * rng.normal(0, 20, len(y))
    if entry["limits"]:
        y = censor(rng, y, keywords, entry["limits"])
    if plan.selected:
        X, y, keywords = select_on_y(rng, X, y, keywords)
    truth = np.array([*draft.coefficients, *draft.products])
    return Data(options, X, y, keywords, truth, x.centre + x.scale * np.array([-1.2, 0, 1.2]))


def as_table(data):
    """Return the same data with the keywords as columns, and each 0/1 column as a category."""
    X, sources = pd.DataFrame(data.X).add_prefix("x"), {}
    if data.options["fit_intercept"]:  # Without one, a category has a term for its first level too.
        X = X.astype({name: "category" for name, column in X.items() if set(column) == {0, 1}})
    for argument, values in data.keywords.items():
        columns = pd.DataFrame(values).add_prefix(argument)
        X = X.join(columns)
        sources[argument] = list(columns) if values.ndim > 1 else columns.columns[0]
    return data._replace(options=data.options | {"from_columns": sources}, X=X, keywords={})

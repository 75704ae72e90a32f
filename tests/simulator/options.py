"""Options of the model. Each adds its part to a draft."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.polynomial import Polynomial
from sklearn.base import clone

import sklearn_eiv as eiv
from simulator.designs import Plan
from simulator.errors import ERRORS, Readings
from simulator.shapes import mixed, normal, uniform

CURVE, CHANGE = (1.0, 1.0, 0.4, -0.2), (0.5, 0.4, -0.2, 0.1)
SCATTER = 0.8


@dataclass
class Draft:
    rng: np.random.Generator
    plan: Plan
    x: Readings
    degree: int
    sd: float  # of a covariate's error
    options: dict
    keywords: dict
    columns: list = field(default_factory=list)
    coefficients: list = field(default_factory=list)
    products: list = field(default_factory=list)  # The interactions' coefficients come last.
    y: np.ndarray | float = 0.0

    def add(self, columns, coefficients, effect):
        """Append columns to X, and return their indices."""
        places = tuple(range(len(self.columns), len(self.columns) + len(columns)))
        self.columns += columns
        self.coefficients += coefficients
        self.y = self.y + effect
        return places

    def in_x(self, coefficients):
        """Return a curve's coefficients in the powers of x, and its values less the constant."""
        t = Polynomial([-self.x.centre, 1]) / self.x.scale
        curve = Polynomial(coefficients[: self.degree + 1])
        constant, *powers = curve(t).coef
        return constant, powers, curve(self.plan.t) - constant

    def related(self):
        """Return a new variable that is correlated with x, so that its error would bias x's."""
        return mixed(self.plan.t, uniform(self.rng, len(self.plan.t)), 0.4)


def nothing(draft):
    pass


def exact_covariate(draft):
    z = 1 + draft.related()
    draft.add([z], [-0.7], -0.7 * z)


def noisy_covariate(error, draft):
    t = draft.related()
    v = ERRORS[error](draft.rng, t, draft.sd)
    # So steep a slope makes this error much of the residual, where a fault in handling it shows.
    places = draft.add(v.columns, [2 / v.scale], 2 * (v.centre / v.scale + t))
    draft.options["noisy_covariates"] = {places if len(places) > 1 else places[0]: v.statement}
    if "xy_corr" in draft.keywords:  # It takes a column for each noisy variable.
        draft.keywords["xy_corr"] = np.column_stack([draft.x.xy_corr, np.zeros(len(t))])


def interaction(draft, *, binary):
    c = draft.related()
    c = 1.0 * (c > 0.2) if binary else c
    constant, draft.products, values = draft.in_x(CHANGE)
    draft.options["interactions"] = list(draft.add([c], [constant], c * (constant + values)))


def y_bars(draft):
    n = len(draft.plan.t)
    y_sd, error = draft.rng.uniform(0.3, 1.2, n), normal(draft.rng, n)
    if draft.x.xy_corr is not None:
        error = mixed(draft.x.standardised, error, draft.x.xy_corr)
    draft.keywords["y_sd"] = y_sd
    draft.y = draft.y + y_sd * error


def y_error(draft):
    draft.options["y_error"] = eiv.ProportionalError(cv=0.1, sd=0.5)
    draft.y = draft.rng.normal(draft.y, np.hypot(0.1 * draft.y, 0.5))


def scatter(draft, *, stated):
    draft.y = draft.y + SCATTER * draft.plan.noise
    draft.options["scatter"] = SCATTER if stated else None


def no_scatter(draft):
    draft.options["scatter"] = 0


def relative_bars(draft):
    """State every error at a third of its size."""
    options, keywords = draft.options, draft.keywords
    options["absolute_bars"] = False
    for name in {"x_sd", "y_sd"} & keywords.keys():
        keywords[name] = keywords[name] / 3
    for name in {"error", "y_error"} & options.keys():
        options[name] = a_third(options[name])
    for place, statement in options.get("noisy_covariates", {}).items():
        options["noisy_covariates"][place] = a_third(statement)


def a_third(statement):
    def third(size):
        return (lambda x: size(x) / 3) if callable(size) else size / 3

    sizes = {k: v for k, v in statement.get_params().items() if v is not None}
    if "reliability" in sizes:
        return statement
    return clone(statement).set_params(
        **{k: third(sizes[k]) for k in {"sd", "cv", "se"} & {*sizes}}
    )


def censor(rng, y, keywords, argument):
    """Hide about a quarter of the rows behind limits of their own, and mark them."""
    sign = 1 if argument == "upper_limit" else -1
    limit = rng.normal(np.quantile(sign * y, 0.25), 0.3, len(y))
    keywords[argument] = sign * y < limit
    return sign * np.maximum(sign * y, limit)


# An entry named "" is a default, which a combination's name leaves out.
PARTS = {
    "covariate": {"": nothing, "covariate": exact_covariate},
    "noisy_covariate": {
        "": nothing,
        "normal covariate": partial(noisy_covariate, "normal"),
        "count covariate": partial(noisy_covariate, "count"),
        "proportional covariate": partial(noisy_covariate, "proportional"),
        "replicated covariate": partial(noisy_covariate, "replicates"),
    },
    "interaction": {
        "": nothing,
        "binary interaction": partial(interaction, binary=True),
        "continuous interaction": partial(interaction, binary=False),
    },
    "y_bars": {"": nothing, "y_sd": y_bars, "y_error": y_error},
    "scatter": {
        "": partial(scatter, stated=False),
        "stated scatter": partial(scatter, stated=True),
        "zero scatter": no_scatter,
        "relative bars": relative_bars,
    },
}

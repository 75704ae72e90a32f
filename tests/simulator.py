"""Random combinations of the public options, with data that honour them and known coefficients.

Each axis of `Combination` is a table in `AXES`, so a new option is one more entry in one table.
"""

import warnings
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial
from sklearn.base import clone

import sklearn_eiv as eiv

# In standard errors: a normal estimate strays this far once in 150,000 times.
FAR = 4.5

# A true value is centre + scale * t, where t has mean 0 and variance 1. The curves are in t.
CURVE, CHANGE = (1.0, 1.0, 0.4, -0.2), (0.5, 0.4, -0.2, 0.1)
POSITIVE = 2.6  # No t is this far from 0.
SCATTER, N_STRATA = 0.8, 12


def uniform(rng, size):
    return rng.uniform(-(3**0.5), 3**0.5, size)


def normal(rng, size):
    return rng.standard_normal(size)


def laplace(rng, size):
    return rng.laplace(0, 0.5**0.5, size)


def skewed(rng, size):
    return (rng.gamma(4, size=size) - 4) / 2


def mixed(first, second, share):
    """Return a variable of variance 1 that has correlation `share` with the first."""
    return share * first + np.sqrt(1 - share**2) * second


# Errors. Each reads the true values at t, with an error of about `sd` in the units of t.


class Readings(NamedTuple):
    statement: eiv.ErrorStatement
    columns: list
    centre: float = 0.5
    scale: float = 1.0
    x_sd: np.ndarray | None = None
    xy_corr: np.ndarray | None = None
    standardised: np.ndarray | None = None  # each row's error over its sd, to correlate y's with


def sized(statement, shape, rng, t, sd, *, by="sd", unsure=False):
    size = {"sd": sd, "reliability": 1 / (1 + sd**2)}[by]
    se = 0.05 * sd if unsure else None
    stated = rng.normal(size, se) if unsure else size
    return Readings(statement(**{by: stated}, se=se), [0.5 + t + sd * shape(rng, len(t))])


def bars(statement, shape, rng, t, sd, *, correlated=False):
    x_sd, error = sd * rng.uniform(0.4, 1.5, len(t)), shape(rng, len(t))
    xy_corr = rng.uniform(0.2, 0.7, len(t)) if correlated else None
    columns = [0.5 + t + x_sd * error]
    return Readings(statement(), columns, x_sd=x_sd, xy_corr=xy_corr, standardised=error)


def replicated(law, shape, rng, t, sd):
    # A row has about two readings, so their mean has an error of about `sd`.
    columns = 0.5 + t + 1.3 * sd * shape(rng, (3, len(t)))
    columns[1:][rng.random((2, len(t))) < 0.4] = np.nan
    return Readings(eiv.ReplicateError(law), list(columns))


def sampled(rng, t, sd):
    samples = sd * skewed(rng, max(500, len(t) // 4))
    return Readings(eiv.SampledError(samples), [0.5 + t + sd * skewed(rng, len(t))])


def paired(rng, t, sd):
    def read(x):
        return 0.3 + 0.8 * (x + sd * normal(rng, len(x)))

    validated = 0.5 + uniform(rng, max(200, len(t) // 4))
    statement = eiv.PairedError(readings=read(validated), true_values=validated)
    return Readings(statement, [read(0.5 + t)])


def proportional(rng, t, sd):
    x, cv = POSITIVE + t, sd / np.hypot(POSITIVE, 1)
    return Readings(eiv.ProportionalError(cv=cv), [rng.normal(x, cv * x)], POSITIVE)


def count(rng, t, sd):
    scale = POSITIVE / sd**2  # A count's variance is its mean, so the scale sets the reliability.
    counts = rng.poisson(scale * (POSITIVE + t)).astype(float)
    return Readings(eiv.PoissonError(), [counts], scale * POSITIVE, scale)


def varying(rng, t, sd):
    def sd_at(x):
        return sd * (0.9 + 0.4 * np.tanh(x / 2))

    return Readings(eiv.VaryingError(sd_at), [rng.normal(0.5 + t, sd_at(0.5 + t))])


ERRORS = {
    "normal": partial(sized, eiv.NormalError, normal),
    "reliability": partial(sized, eiv.NormalError, normal, by="reliability"),
    "unsure size": partial(sized, eiv.NormalError, normal, unsure=True),
    "Laplace": partial(sized, eiv.LaplaceError, laplace),
    "symmetric": partial(sized, eiv.SymmetricError, uniform),
    "normal bars": partial(bars, eiv.NormalError, normal),
    "Laplace bars": partial(bars, eiv.LaplaceError, laplace),
    "correlated bars": partial(bars, eiv.NormalError, normal, correlated=True),
    "replicates": partial(replicated, "normal", normal),
    "Laplace replicates": partial(replicated, "laplace", laplace),
    "empirical replicates": partial(replicated, "empirical", uniform),
    "sampled": sampled,
    "paired": paired,
    "proportional": proportional,
    "count": count,
    "varying": varying,
}
FOLLOWING = ("proportional", "count", "varying")  # These follow the true value.


# Designs. Each lays out the rows before any is read.


class Plan(NamedTuple):
    t: np.ndarray
    noise: np.ndarray  # of variance 1, with the effects of clusters and strata
    keywords: dict
    dummies: tuple = ()
    selected: bool = False  # whether about a third of the rows are then kept, by their y


def independent(rng, n):
    return Plan(uniform(rng, n), normal(rng, n), {})


def counted(rng, n):
    # Copies of a row are not independent draws, so the truth is that they form a cluster.
    keywords = {"sample_weight": rng.integers(1, 4, n), "clusters": np.arange(n)}
    return independent(rng, n)._replace(keywords=keywords)


def clustered(rng, n):
    # A small sample has two clusters in each stratum, and a large one has about 40 rows in each.
    n_clusters = N_STRATA * max(2, n // (40 * N_STRATA))
    cluster = rng.integers(n_clusters, size=n)
    cluster[:n_clusters] = np.arange(n_clusters)  # None is empty.
    t = mixed(uniform(rng, n_clusters)[cluster], uniform(rng, n), 0.5)
    noise = mixed(normal(rng, n_clusters)[cluster], normal(rng, n), 0.5)
    return Plan(t, noise, {"clusters": cluster})


def stratified(rng, n, *, dummies=False):
    plan = clustered(rng, n)
    stratum = plan.keywords["clusters"] % N_STRATA
    plan.keywords["strata"] = stratum
    if dummies:
        return plan._replace(dummies=tuple(1.0 * (stratum == k) for k in range(1, N_STRATA)))
    # The levels are the same in every sample and average to 0, so they are part of the scatter.
    levels = np.arange(N_STRATA) - (N_STRATA - 1) / 2
    return plan._replace(noise=mixed(levels[stratum] / levels.std(), plan.noise, 0.4))


def surveyed(design, rng, n):
    return design(rng, 3 * n)._replace(selected=True)


DESIGNS = {
    "independent": independent,
    "counted rows": counted,
    "clusters": clustered,
    "strata": stratified,
    "strata with dummies": partial(stratified, dummies=True),
    "survey": partial(surveyed, independent),
    "stratified survey": partial(surveyed, stratified),
}


# Options of the model. Each adds its part to a draft.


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


def named(*values):
    return {value: value for value in values}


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
AXES = {
    "error": ERRORS,
    "reliability": named(0.75, 0.85, 0.95),
    "degree": named(1, 2, 3),
    "method": named("moments", "fourier", "odr"),
    "weighting": {"": "uniform", "inverse-variance": "inverse-variance"},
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


def censor(rng, y, keywords, argument):
    """Hide about a quarter of the rows behind limits of their own, and mark them."""
    sign = 1 if argument == "upper_limit" else -1
    limit = rng.normal(np.quantile(sign * y, 0.25), 0.3, len(y))
    keywords[argument] = sign * y < limit
    return sign * np.maximum(sign * y, limit)


def select_on_y(rng, X, y, keywords):
    """Keep rows of high y more often, which biases any fit that ignores the weights."""
    chance = 1 / 3 + 0.2 * np.tanh((y - y.mean()) / y.std())
    kept = rng.random(len(y)) < chance
    if "clusters" in keywords:  # Every cluster keeps a row, or a stratum could be left with one.
        certain = np.unique(keywords["clusters"], return_index=True)[1]
        kept[certain], chance[certain] = True, 1
    keywords = {**keywords, "survey_weight": 1 / chance}
    return X[kept], y[kept], {name: value[kept] for name, value in keywords.items()}


def as_table(data):
    """Return the same data with the keywords as columns, and each 0/1 column as a category."""
    X, sources = pd.DataFrame(data.X).add_prefix("x"), {}
    X = X.astype({name: "category" for name, column in X.items() if set(column) == {0, 1}})
    for argument, values in data.keywords.items():
        columns = pd.DataFrame(values).add_prefix(argument)
        X = X.join(columns)
        sources[argument] = list(columns) if values.ndim > 1 else columns.columns[0]
    return data._replace(options=data.options | {"from_columns": sources}, X=X, keywords={})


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


def is_refusal(error):
    return isinstance(error, ValueError) and any(w in str(error) for w in ("refuses", "needs"))


def is_accepted(combination):
    """Return whether the regressor takes a combination. Only a refusal by name counts as no."""
    try:
        fit(simulate(combination, np.random.default_rng(0), 200))
    except ValueError as error:
        if is_refusal(error):
            return False
        error.add_note(f"The combination: {combination}")
        raise
    return True


def candidates(seed, index, axes=AXES):
    """Yield combinations without end, refused or not."""
    rng = np.random.default_rng([seed, index])

    def pick(table):
        # A default takes half the draws, or few models would be as plain as most users' are.
        names = [name for name in table if name != ""]
        return (
            ""
            if not names or ("" in table and rng.random() < 0.5)
            else names[rng.integers(len(names))]
        )

    while True:
        yield Combination(**{axis: pick(table) for axis, table in axes.items()})


def draw(seed, index, axes=AXES):
    """Return a seed's combination of this index: its first candidate that is not refused."""
    return next(filter(is_accepted, candidates(seed, index, axes)))


# The spline has no argument for the other axes, which stay at their defaults.
SPLINE_AXES = ("error", "reliability", "degree", "design", "covariate", "y_bars")


def draw_for_spline(seed, index):
    """Return the same for the spline, which takes neither `xy_corr` nor `y_error`."""
    taken = (one for one in candidates(seed, index) if one.y_bars != "y_error")
    one = next(one for one in taken if one.error != "correlated bars")
    return Combination(**{axis: getattr(one, axis) for axis in SPLINE_AXES})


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

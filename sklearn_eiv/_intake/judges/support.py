"""What combines with what. A combination that is not supported is refused here, by name."""

from enum import Enum

import numpy as np

from ..reading.training import Intake
from ..statements.base import Trait


class Feature(Enum):
    """Something about a model or its data that not every method can honour."""

    ROW_BARS = "per-row error bars"
    SCATTER = "`scatter`"
    INTERACTIONS = "`interactions`"
    NOISY_COVARIATES = "`noisy_covariates`"
    CLUSTERS = "`clusters`"
    STRATA = "`strata`"
    SURVEY_WEIGHT = "`survey_weight`"


_STUDY = (Feature.CLUSTERS, Feature.STRATA, Feature.SURVEY_WEIGHT)
_UNSURE = (Trait.ESTIMATED, Trait.UNSURE_SIZE)
_AUTO, _NO_SCATTER = "Use method='auto'.", "Leave scatter at None, with method='auto'."

# For each method, what it refuses and the nearest thing that works.
REFUSALS: dict[str, dict[Feature | Trait, str]] = {
    "moments": {},
    "fourier": {Trait.UNSURE_SHAPE: "It relies on the error's shape. Use method='moments'."},
    "odr": dict.fromkeys(
        (Trait.DEPENDS_ON_X, Trait.UNSURE_SHAPE, Trait.NOT_NORMAL),
        "It is for normal errors of stated sizes. Use method='moments'.",
    ),
    "adaptive": dict.fromkeys((Feature.NOISY_COVARIATES, *_STUDY), _AUTO),
    "multiplier": {Feature.SCATTER: _AUTO},
    "combined": {
        **dict.fromkeys((Trait.UNSURE_SHAPE, *_UNSURE, *_STUDY), _NO_SCATTER),
        Feature.NOISY_COVARIATES: "Use method='chi-square', or leave scatter at None.",
    },
    "chi-square": {
        **dict.fromkeys((Trait.UNSURE_SHAPE, *_UNSURE, *_STUDY), _NO_SCATTER),
        **dict.fromkeys((Trait.DEPENDS_ON_X, Trait.NOT_NORMAL), _AUTO),
    },
    "hall-ma": dict.fromkeys(
        (Trait.UNSURE_SIZE, Trait.UNSURE_SHAPE, Trait.DEPENDS_ON_X, *Feature), _AUTO
    ),
    "density": {
        Trait.UNSURE_SIZE: "It has no intervals for that to enter. Leave se out.",
        Trait.UNSURE_SHAPE: "It needs the error's shape. Compare NormalError with LaplaceError.",
        Trait.DEPENDS_ON_X: "Work in logs or square roots, where the error has one size.",
    },
}
_CALLED = {"combined": "The test with a stated scatter", "density": "DeconvolutionDensity"}
# Each interaction repeats every condition of the waves; and the paper's test bins each covariate.
_MOST_INTERACTIONS, _MOST_BINNED = 30, 1000


def refusal(method: str, intake: Intake) -> str | None:
    """Return why `method` cannot serve these data, or None if it can."""
    called, design = _CALLED.get(method, f"method={method!r}"), intake.sample.design
    present = _features(intake) if REFUSALS[method] else {}
    for feature, remedy in REFUSALS[method].items():
        if feature in present:
            return f"{called} refuses {present[feature]}, which it cannot honour. {remedy}"
    if method not in ("moments", "odr", "chi-square") and design.n_multipliers > _MOST_INTERACTIONS:
        return f"{called} takes at most {_MOST_INTERACTIONS} interactions. Work group by group."
    if method == "hall-ma" and design.n_exact > _MOST_BINNED:
        return f"{called} takes at most {_MOST_BINNED:,} covariates. {_AUTO}"
    if method == "chi-square" and intake.sample.scatter is None:
        return (
            f"{called} needs scatter: 0 if the error bars tell the whole story. If the scatter is "
            "unknown, use method='auto'."
        )
    if method in ("odr", "chi-square", "combined"):
        return _without_distances(called, intake)
    return None


def require_support(method: str, intake: Intake) -> None:
    """Raise the `refusal`, if there is one."""
    if message := refusal(method, intake):
        raise ValueError(message)


def _features(intake: Intake) -> dict[Feature | Trait, str]:
    """Return what the call holds, each with the words that name it to the user."""
    sample, (own, *others) = intake.sample, intake.schema.errors
    y_sd, strata = intake.schema.y_sd, sample.sampling.strata
    row_bars = own._takes_bars and intake.schema.readings[0] is None
    holds = {
        Feature.ROW_BARS: row_bars or intake.schema.correlated or np.isnan(y_sd or 0),
        Feature.SCATTER: sample.scatter is not None,
        Feature.INTERACTIONS: sample.design.n_multipliers,
        Feature.NOISY_COVARIATES: sample.design.n_noisy,
        Feature.CLUSTERS: sample.sampling.n_clusters,
        Feature.STRATA: strata is not None and (strata.any() or not sample.sampling.n_clusters),
        Feature.SURVEY_WEIGHT: sample.raw.survey is not None,
    }
    present: dict[Feature | Trait, str] = {k: k.value.strip("`") for k, v in holds.items() if v}
    for statement in (*others, own):
        # Of a covariate's error, only the variance enters any equation.
        traits = statement._traits - (set() if statement is own else {Trait.UNSURE_SHAPE})
        present |= {trait: f"{trait.value.strip('`')}, as in {statement!r}" for trait in traits}
    if Feature.ROW_BARS in present:
        present[Feature.ROW_BARS] += " (x_sd, y_sd, xy_corr, error_cov)"
    return present


def _without_distances(called: str, intake: Intake) -> str | None:
    """Return why some row's distance from the curve has no unit to be measured in."""
    sample, raw = intake.sample, intake.sample.raw
    if sample.scatter != 0:
        return None
    if raw.y_sd is None:
        return (
            f"{called} with scatter=0 needs y_sd. Pass y_sd= (0 if y is exact), or leave scatter "
            "at None to estimate it."
        )
    exact = (raw.y_sd == 0) & ((raw.law.variance == 0) | (not sample.design.degree))
    if raw.v_covariance is not None:
        exact &= ~raw.v_covariance.any(axis=(0, 1))
    if exact.any() and intake.corrected:
        return (
            f"{called} with scatter=0 needs some error in every row, but row "
            f"{intake.inputs.row_number(int(np.argmax(exact)))}, counting from 0, is exact in both "
            "x and y. Give it a small y_sd; to go through the origin, use fit_intercept=False."
        )
    return None

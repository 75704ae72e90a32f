"""The words in which a method says what it cannot honour."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum
from math import inf


class Trait(Enum):
    """Something about an error that not every method can honour."""

    NOT_NORMAL = "an error that is not normal"
    ESTIMATED = "an error estimated from data"
    UNSURE_SIZE = "`se=`"
    UNSURE_SHAPE = "`SymmetricError`"
    DEPENDS_ON_X = "an error that depends on x"


class Feature(Enum):
    """Something about a model or its data that not every method can honour."""

    ROW_BARS = "per-row error bars"
    Y_ERROR = "`y_error` together with an error in x"
    SCATTER = "`scatter`"
    RELATIVE_BARS = "`absolute_bars=False`"
    INTERACTIONS = "`interactions`"
    NOISY_COVARIATES = "`noisy_covariates`"
    CLUSTERS = "`clusters`"
    STRATA = "`strata`"
    SURVEY_WEIGHT = "`survey_weight`"


STUDY_DESIGN = (Feature.CLUSTERS, Feature.STRATA, Feature.SURVEY_WEIGHT)
ONLY_ABSOLUTE_BARS: dict[Feature | Trait, str] = {
    Feature.RELATIVE_BARS: (
        "Only χ² can estimate the bars' common factor. Use method='odr', or absolute_bars=True."
    )
}


@dataclass(frozen=True)
class Support:
    """What a method refuses, and what it needs. Each method declares its own."""

    called: str  # in a refusal
    refuses: Mapping[Feature | Trait, str] = field(default_factory=dict)  # with the remedy
    most_interactions: float = inf
    most_covariates: float = inf
    needs_scatter: bool = False
    needs_distances: bool = False  # whether every row must have some error to be measured in
    takes_limits: bool = False

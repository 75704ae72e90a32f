"""The user's arguments, gathered before they are read."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from .table import Table


@dataclass(frozen=True)
class Model:
    """The constructor's arguments that say what the data mean."""

    degree: Any = 0
    error: Any = None
    noisy_feature: Any = None
    noisy_covariates: Any = None
    interactions: Any = None
    fit_intercept: Any = True
    scatter: Any = None
    from_columns: Any = None

    @classmethod
    def of(cls, estimator: Any) -> "Model":
        """Return those of a regressor or a test."""
        return cls(**{name: getattr(estimator, name) for name in cls.__dataclass_fields__})


class RowArguments(NamedTuple):
    """The arguments that come with the data."""

    x_sd: Any = None
    y_sd: Any = None
    xy_corr: Any = None
    error_cov: Any = None
    clusters: Any = None
    strata: Any = None
    survey_weight: Any = None
    sample_weight: Any = None
    upper_limit: Any = None
    lower_limit: Any = None

    @classmethod
    def of(cls, caller: str, keywords: dict[str, Any], counts: bool = True) -> "RowArguments":
        """Return those among a function's keywords, and refuse any other."""
        names = cls._fields if counts else UNCOUNTED
        for name in keywords.keys() - set(names):
            raise TypeError(
                f"{caller} got an unexpected keyword argument {name!r}. With the data it takes "
                f"{', '.join(names)}."
            )
        return cls(**keywords)


# A test of fit takes no sample_weight, and the law of X takes nothing that concerns y.
UNCOUNTED = tuple(name for name in RowArguments._fields if name != "sample_weight")
OF_X = ("x_sd", "sample_weight", "survey_weight")
# A spline takes no error that is correlated with the one in x.
UNCORRELATED = ("x_sd", "y_sd", "clusters", "strata", "survey_weight", "sample_weight")


# The y of an estimator that has none.
NO_RESPONSE = object()


class Data(NamedTuple):
    """The data of one call. An X that is called W may be 1-D."""

    X: Any
    y: Any
    rows: RowArguments
    names: tuple[str, str] = ("X", "y")
    takes: tuple[str, ...] = RowArguments._fields  # the arguments that this call knows
    columns: Table | None = None  # of X, once matched to a fit's and read into `rows`


# Every one is routed by default: a search that sent the bars to fit alone would score NaN.
ROUTED = dict.fromkeys(RowArguments._fields, True)

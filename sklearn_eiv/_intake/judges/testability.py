"""Whether a sample leaves anything to test, and what else a rejection could mean."""

from collections.abc import Iterator

import numpy as np

from ..._kernels.algebra import weighted
from ..._model.sample import Sample
from ..._model.support import Trait
from ..._warnings import Doubt
from ..reading.training import Intake
from ..statements.measured import ReplicateError
from ..statements.sized import LaplaceError, NormalError
from . import patterns

# On a cubic with Laplace error, whose kurtosis is 6, the multiplier's level is twice the nominal
# at 2,000 rows. These are the error's kurtosis, its fraction of var W, and the rows that cure it.
_HEAVY_TAILS, _NOTABLE_ERROR, _ENOUGH_FOR_TAILS = 4, 0.03, 20_000
# The signs of fewer clusters cannot give a small p-value.
_FEWEST_DEGREES = 5


def why_untestable(intake: Intake, degenerate: str | None) -> str | None:
    """Return why the sample leaves nothing to test, if it does."""
    sample = intake.sample
    degree, n_free, known = sample.design.degree, sample.design.n_free, sample.scatter is not None
    if degenerate:
        return degenerate
    if len(sample) < n_free + (1 if known else 3):
        remedy = "" if known else ", or state the scatter if the error bars tell the whole story"
        return (
            f"{len(sample)} rows are too few to test {n_free} coefficients. Use more rows{remedy}"
        )
    if sample.sampling.n_clusters and sample.sampling.degrees_of_freedom(n_free) < _FEWEST_DEGREES:
        return f"{sample.sampling.n_occupied} clusters are too few"
    needed = degree + 1 + (sample.design.origin is None)
    if not known and patterns.count_distinct(sample.raw.w, needed) < needed:
        return f"W has so few distinct values that degree {degree} fits any curve through them"
    if intake.reliabilities[0] == 0:
        return "the stated error variance is at least the variance of W"
    if intake.constant_y and not known:
        return "Y is constant, so there is no noise to judge a misfit by"
    return None


def judge_method(method: str, sample: Sample) -> Iterator[Doubt]:
    """Yield a doubt where "auto" has only the multiplier, and that is known to be liberal."""
    if method != "multiplier" or sample.is_simple:
        return
    heavy = sample.error_kurtosis > _HEAVY_TAILS and sample.error_variance > _NOTABLE_ERROR
    if heavy and sample.design.degree >= 3 and len(sample) < _ENOUGH_FOR_TAILS:
        yield Doubt(
            f"At degree {sample.design.degree}, with an error whose tails are heavy, the "
            "multiplier test rejects true models several times too often in a sample of this "
            "size. Trust only a p-value far under 0.05, or test a lower degree."
        )
    if _clusters_behind_the_intercept(sample) < _FEWEST_DEGREES:
        yield Doubt(
            "With fit_intercept=False the test also asks whether the intercept is zero. Beside "
            "these covariates only a few clusters can tell, so it rejects true models too often. "
            "Use fit_intercept=True."
        )


def _clusters_behind_the_intercept(sample: Sample) -> float:
    """Return how many clusters, in effect, a missing intercept would rest on."""
    if sample.design.origin is None or not sample.design.n_exact or not sample.sampling.n_clusters:
        return np.inf
    left = 1 - sample.projection.fitted(np.ones(len(sample)))
    shares = np.bincount(np.asarray(sample.raw.cluster), weighted(left**2, sample.raw.mass))
    return float(shares.sum() ** 2 / (shares @ shares))


def other_causes_of_rejection(intake: Intake) -> str:
    """Return what else than the curve a rejection could mean, and how to rule that out."""
    if intake.sample.scatter is not None:
        return (
            "A rejection can also mean an outlier, or more scatter than the bars and scatter state."
        )
    if intake.sample.error_variance == 0:
        return "A rejection can also mean that x has an error, which was stated as none."
    statement = intake.schema.errors[0]
    traits = statement._traits
    if Trait.UNSURE_SHAPE in traits:
        size = (
            "" if Trait.UNSURE_SIZE in traits else ", or one of another size, which se= allows for"
        )
        return f"A rejection can also mean a skewed error{size}; no symmetric shape explains one."
    cause = "A rejection can also mean that the stated error has the wrong size or shape."
    if isinstance(statement, ReplicateError) and statement.law != "empirical":
        return f"{cause} ReplicateError('empirical') takes the shape from the data."
    if isinstance(statement, NormalError | LaplaceError):
        return f"{cause} To allow for those, state it as SymmetricError(..., se=...)."
    return cause

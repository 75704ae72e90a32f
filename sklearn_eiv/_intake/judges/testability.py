"""Whether a sample leaves anything to test, and what else a rejection could mean."""

from ..._goodness_of_fit.protocol import FEWEST_DEGREES
from ..._model.support import Trait
from ..reading.training import Intake
from ..statements.measured import ReplicateError
from ..statements.sized import LaplaceError, NormalError
from . import patterns

WRONG_ERROR = "A rejection can also mean that the stated error has the wrong size or shape."


def why_untestable(intake: Intake, degenerate: str | None) -> str | None:
    """Return why the sample leaves nothing to test, if it does."""
    sample = intake.sample
    degree, n_free, known = sample.design.degree, sample.design.n_free, sample.scatter is not None
    if degenerate:
        return degenerate
    if len(sample) < n_free + (1 if known else 3):
        remedy = "" if known else ", or state scatter=0 if the error bars explain all the noise"
        return (
            f"{len(sample)} rows are too few to test {n_free} coefficients. Use more rows{remedy}"
        )
    if sample.sampling.n_clusters and sample.sampling.degrees_of_freedom(n_free) < FEWEST_DEGREES:
        return f"{sample.sampling.n_occupied} clusters are too few"
    needed = degree + 1 + (sample.design.origin is None)
    if not known and patterns.count_distinct(sample.raw.w, needed) < needed:
        return f"W has so few distinct values that degree {degree} fits any curve through them"
    if intake.reliabilities[0] == 0:
        return "the stated error variance is at least the variance of W"
    if intake.constant_y and not known:
        return "Y is constant, so there is no noise to judge a misfit by"
    return None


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
    if isinstance(statement, ReplicateError) and statement.law != "empirical":
        return f"{WRONG_ERROR} ReplicateError('empirical') takes the shape from the data."
    if isinstance(statement, NormalError | LaplaceError):
        return f"{WRONG_ERROR} To allow for those, state it as SymmetricError(..., se=...)."
    return WRONG_ERROR

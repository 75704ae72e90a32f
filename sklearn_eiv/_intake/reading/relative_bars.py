"""What `absolute_bars=False` makes of a sample, and what it cannot go with."""

from dataclasses import replace

from ..._model.support import Trait
from ..statements.varying import PoissonError
from .training import Intake


def with_relative_bars(intake: Intake) -> Intake:
    """Return the intake with bars that hold up to a factor. With none, it is the scatter."""
    sample = intake.sample
    if refused := why_not_relative(intake):
        raise ValueError(f"absolute_bars=False refuses {refused}")
    scatter = 1.0 if sample.raw.y_sd is None else 0.0
    return replace(intake, sample=replace(sample, scatter_sd=scatter, bar_scale=1.0))


def why_not_relative(intake: Intake) -> str | None:
    """Return what such bars cannot go with, and the remedy; or None."""
    sample, raw = intake.sample, intake.sample.raw
    if sample.scatter_sd:
        return (
            f"scatter={sample.scatter_sd:g}: the factor of the bars is estimated as if they were "
            "all the noise there is. Leave scatter at None, or keep absolute_bars=True."
        )
    for statement in intake.schema.errors:
        if Trait.ESTIMATED in statement._traits:
            return (
                f"{statement!r}, whose size comes from the data and not from a bar that a factor "
                "could change. Keep absolute_bars=True, or state that size with x_sd."
            )
        if isinstance(statement, PoissonError):
            return (
                f"{statement!r} for x, since a count has no size to vary. Use "
                "VaryingError(sd=numpy.sqrt), its normal approximation."
            )
    in_x = sample.error_variance or (raw.v_covariance and not raw.v_covariance.are_zero().all())
    if in_x and (raw.y_sd is None or not raw.y_sd.any()):
        return (
            "an error in x with none in y: only the ratio of the two decides the curve, and all of "
            "the noise would be laid on x. Pass y_sd or y_error in the same units; equal bars are "
            "Deming's ratio of 1. If y is exact, exchange x and y."
        )
    return None

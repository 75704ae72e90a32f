"""Whether a sample leaves anything to test."""

from .._math.testing.methods import Untestable
from .diagnostics import count_distinct
from .sample import Intake


def require_testable(intake: Intake, degree: int, degenerate: str | None) -> None:
    """Raise `Untestable` with the cause. `degenerate` is any that the fit already found."""
    sample = intake.sample
    n_coefficients = degree + 1 + len(sample.head.z)
    if degenerate:
        raise Untestable(degenerate)
    if len(sample) < n_coefficients + 3:
        raise Untestable(
            f"{len(sample)} rows are too few to test {n_coefficients} coefficients. Use more rows"
        )
    if count_distinct(sample.raw.w, degree + 2) < degree + 2:
        raise Untestable(
            f"W has so few distinct values that degree {degree} fits any curve through them"
        )
    if intake.reliability == 0:
        raise Untestable("the stated error variance is at least the variance of W")
    if intake.constant_y:
        raise Untestable("Y is constant, so there is no noise to judge a misfit by")

"""Whether enough rows are measured, and not limits, to place the curve."""

from collections.abc import Iterator

import numpy as np

from ..._kernels.algebra import total
from ..._model.sample import Sample
from ..._warnings import METHOD, Doubt
from ..least_squares import LeastSquares

# Limits are nearly all the rows if fewer than this fraction are measured; or if they are the most,
# and fewer than this number are measured for each coefficient.
_LEAST_FRACTION, _LEAST_FOR_EACH = 0.1, 5


def require_detections(sample: Sample) -> None:
    """Refuse a sample whose measured rows a curve could pass through, with no scatter left."""
    needed = sample.design.n_free + (sample.scatter is None)
    if sample.raw.limit is not None and (measured := _n_measured(sample)) < needed <= sample.size:
        cause = "limits on one side cannot place a curve"
        remedy = "Check that True marks the limits, and not the detections."
        if sample.raw.limit.min() < 0 < sample.raw.limit.max():
            cause = "its search starts from the measured rows"
            remedy = (
                "If all that is known is on which side of its limit each y lies, fit a probit "
                "model to that after RegressionCalibration, with the limit as a covariate."
            )
        raise ValueError(
            f"{_counted(sample, measured)}, and this model needs at least {needed}: {cause}. "
            + remedy
        )


def about_limits(sample: Sample) -> Iterator[Doubt]:
    """Doubt a fit that rests on its limits."""
    if sample.raw.limit is None:
        return
    measured, few = _n_measured(sample), _LEAST_FOR_EACH * sample.design.n_free
    if measured < max(_LEAST_FRACTION * sample.size, min(few, sample.size / 2)):
        yield Doubt(
            f"{_counted(sample, measured)}. The curve then rests on a few rows and on the normal "
            "tail of the scatter, which they cannot check, so its intervals may be too narrow. "
            "Check that True marks the limits, and not the detections.",
            overrules=(METHOD,),
        )
    elif LeastSquares.of(sample.with_precision(1.0 * (sample.raw.limit == 0))).is_singular:
        yield Doubt(
            "Some term rests on limits alone, as when all the rows of a group are limits. Unless "
            "those close in on it from both sides, its estimate and interval mean little. Merge "
            "that group with another, or drop it."
        )


def _n_measured(sample: Sample) -> float:
    return float(total(np.array(sample.raw.limit == 0, dtype=float), sample.raw.counts))


def _counted(sample: Sample, measured: float) -> str:
    return (
        f"Nearly every row is a limit: y is measured in {measured:,.0f} of {sample.size:,.0f} rows"
    )

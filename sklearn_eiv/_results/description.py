"""What a summary says of a fit's rows, and of what the defaults made of them."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress
from typing import Self

import numpy as np

from .._estimation.solution import Estimate
from .._input.samples import Intake
from .._input.statements import SampledError
from .._kernels.algebra import total
from .._typing import Array
from .report import format_number

# So much of the correction, in all or to one term, leaves no bias worth a note.
NEARLY_ALL = 0.95


@dataclass(frozen=True)
class Description:
    """What the summary says of a fit's rows. A part that they did not have is None."""

    size: float  # counting repeats
    n_clusters: int | None = None
    n_strata: int | None = None
    effective_rows: float | None = None
    n_limits: float | None = None
    n_outliers: float | None = None
    reliabilities: dict[str, float] | None = None  # of each noisy covariate
    partial_reliability: float | None = None  # of x, given the covariates
    reuses_labels: bool = False
    shares_readings: bool = False
    has_wide_bars: bool = False
    remarks: tuple[tuple[str, str], ...] = ()  # what a default did, each after its label

    @classmethod
    def of(cls, intake: Intake, estimate: Estimate) -> Self:
        """Describe the rows that gave this estimate."""
        sample, names = intake.sample, intake.schema.layout.variable_names
        raw, design, sampling = sample.raw, sample.design, sample.sampling
        has_strata = sampling.strata is not None and sampling.strata.any()
        has_covariates = design.n_exact or design.n_noisy

        def count(marks: Array | None) -> float | None:
            return None if marks is None else float(total(1.0 * (marks != 0), raw.counts))

        return cls(
            size=sample.size,
            n_clusters=sampling.n_occupied or None,
            n_strata=int(np.max(np.asarray(sampling.strata))) + 1 if has_strata else None,
            effective_rows=sampling.effective_size,
            n_limits=count(raw.limit),
            n_outliers=count(estimate.likely_outliers(sample)),
            reliabilities=dict(zip(names[1:], intake.reliabilities[1:], strict=True)) or None,
            partial_reliability=intake.partial_reliability
            if has_covariates and sample.error_variance
            else None,
            reuses_labels=bool(intake.inputs.study.reused_labels),
            shares_readings=sample.sharing > NEARLY_ALL,
            has_wide_bars=raw.relevance is not None,
            remarks=(*_of_the_rows(intake), *_of_the_errors(intake, estimate)),
        )


def _of_the_rows(intake: Intake) -> Iterator[tuple[str, str]]:
    """Yield a line for each way in which the rows were not taken quite as they came."""
    inputs, schema = intake.inputs, intake.schema
    if inputs.arguments.sample_weight is not None and inputs.study.counts is None:
        yield "sample_weight", "not whole numbers, so taken as survey weights"
    if schema.ties_are_clusters:
        yield "Shared readings", "rows with the same reading were taken as one cluster"
    for name, shifts in zip(schema.layout.variable_names, inputs.shifts, strict=True):
        if shifts is not None:
            shown = ", ".join(format_number(shift, np.ptp(shifts)) for shift in shifts)
            yield f"Replicates of {name}", f"lay {shown} above their common mean; that was removed"
    if isinstance(statement := schema.errors[0], SampledError):
        yield "Bias of a reading", f"{format_number(statement.samples.mean())}; that was removed"


def _of_the_errors(intake: Intake, estimate: Estimate) -> Iterator[tuple[str, str]]:
    """Yield a line for each way in which the fit made more of the errors than was stated."""
    sample, bars, layout = intake.sample, intake.inputs.bars, intake.schema.layout
    table, y_function = sample.error.sd_function, intake.schema.y_function
    if table and bars.x_sd[0] is None:
        levels = np.quantile(np.asarray(intake.schema.span), [0.05, 0.5, 0.95])
        pairs = zip(table(levels), levels, strict=True)
        sds = (f"{format_number(sd)} at {format_number(x, np.ptp(levels))}" for sd, x in pairs)
        yield "Error of a reading", f"follows the level, with an sd of {', '.join(sds)}"
    if intake.undecided and estimate.method == "moments" and estimate.cov_type != "sandwich":
        yield (
            f"Bars of {layout.variable_names[0]}",
            "y leaves open whether they came from their readings, so the intervals allow for both",
        )
    if sample.error.of_few_repeats:
        yield "Few repeats", "they fix the error's size poorly, so the intervals were widened"
    is_function = [table, *(k in sample.raw.v_laws for k in range(sample.design.n_noisy))]
    names = [*layout.variable_names, layout.y_name]
    moved = [sd is not None and one for sd, one in zip(bars.x_sd, is_function, strict=True)]
    for name in compress(names, [*moved, y_function and y_function.is_from_bars]):
        yield f"Bars of {name}", "computed from their readings, so taken at the true values"
    if (
        estimate.is_weighted
        and estimate.method in ("moments", "fourier")
        and sample.raw.weights is not None
    ):
        leaking = [names[k] for k, probability in sample.leaks.items() if probability > NEARLY_ALL]
        but = f"; evened out, since those of {' and '.join(leaking)} hold their own errors"
        yield "Weights", "by the inverse variances that the bars give" + but * bool(leaking)

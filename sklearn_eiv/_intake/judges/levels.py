"""Judges what the levels of a category do to a fit."""

from collections.abc import Iterator

import numpy as np

from ..._estimation.fit import Fit
from ..._kernels.algebra import total
from ..._warnings import TOO_LARGE, Doubt
from ..reading.training import Intake

# A level with under so many rows for each coefficient of its curve is the likely cause, if the
# fit kept under this fraction of its correction.
_FEW_ROWS, _LITTLE_CORRECTION = 10, 0.8


def about_levels(intake: Intake, fit: Fit) -> Iterator[Doubt]:
    """Yield the doubts about each category."""
    layout, inputs = intake.schema.layout, intake.inputs
    constant = fit.sample.units.constant
    suffers = fit.solution.conflict or fit.correction < _LITTLE_CORRECTION
    for category in layout.encoding.categories:
        name, places = (
            layout.encoding.names[category.column],
            layout.encoding.places[category.column],
        )
        if places and constant is not None and not constant.any():
            yield Doubt(
                f"With fit_intercept=False, the first level of {name!r}, {category.levels[0]!r}, "
                "has no constant, and each other level has one. To give one to all, keep the "
                "intercept, or pass pandas.get_dummies(X)."
            )
        if suffers and places and places[0] in layout.multipliers:
            own = inputs.c[list(map(layout.multipliers.index, places))]
            sizes = total(np.vstack([1 - own.sum(axis=0), own]), inputs.study.counts)
            if sizes.min() < _FEW_ROWS * (fit.sample.design.degree + 1):
                yield Doubt(
                    f"Level {category.levels[sizes.argmin()]!r} of {name!r} has only "
                    f"{sizes.min():.0f} row(s) for a curve of its own. That holds back the "
                    "correction of every level's curve. Merge small levels, or take the column "
                    "out of interactions.",
                    overrules=(TOO_LARGE,) * (intake.sample.error_variance < 1),
                )

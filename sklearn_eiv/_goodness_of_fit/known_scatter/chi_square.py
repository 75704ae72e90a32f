"""The classical test of the least χ²."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from ..._estimation.fit import Fit
from ..._estimation.protocol import Options
from ..._model.support import STUDY_DESIGN, Feature, Support, Trait
from ..._typing import Array
from ..protocol import USE_AUTO, Calibration, Untestable

# χ² has its law only for independent rows, whose errors are known for sure.
NOT_SURE: dict[Feature | Trait, str] = dict.fromkeys(
    (Trait.UNSURE_SHAPE, Trait.ESTIMATED, Trait.UNSURE_SIZE, *STUDY_DESIGN),
    "Leave scatter at None, with method='auto'.",
)


class ChiSquareTest:
    """The least χ² against its classical law."""

    name, null_fit = "chi-square", Options("odr")
    support = Support(
        "method='chi-square'",
        {**NOT_SURE, Trait.DEPENDS_ON_X: USE_AUTO, Trait.NOT_NORMAL: USE_AUTO},
        needs_scatter=True,
        needs_distances=True,
    )

    def calibrate(self, fit: Fit, rng: np.random.Generator) -> Calibration:
        if fit.solution.chi_square is None or not fit.solution.converged:
            raise Untestable("the least χ² was not found")
        degrees = fit.sample.residual_degrees
        return Calibration(
            fit.solution.chi_square,
            _ChiSquareDraws(degrees),
            {"degrees_of_freedom": degrees},
            tail=partial(special.chdtrc, degrees),
        )


@dataclass(frozen=True)
class _ChiSquareDraws:
    degrees_of_freedom: float

    block_size, cost = 4096, 1

    def simulate(self, rng: np.random.Generator, size: int) -> Array:
        return rng.chisquare(self.degrees_of_freedom, size)

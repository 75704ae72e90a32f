"""What every method of the test provides."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._estimation.fit import Fit
from .._estimation.protocol import Options
from .._model.support import Support
from .._typing import Array
from .._warnings import Doubt

# The signs of fewer clusters cannot give a small p-value.
FEWEST_DEGREES = 5
USE_AUTO = "Use method='auto'."
EXACT_FIT = "the polynomial fits Y exactly, so there is no noise to judge a misfit by"


class Untestable(Exception):
    """The data leave nothing to test. The message says why."""


class Resampler(Protocol):
    """Draws the statistic under the null hypothesis, a block at a time."""

    @property
    def block_size(self) -> int:
        """Resamples in a block. It depends on the data alone, so that results repeat."""

    @property
    def cost(self) -> int:
        """Roughly how many rows' worth of work one resample takes."""

    def simulate(self, rng: np.random.Generator, size: int) -> Array:
        """Return the statistic of `size` resamples."""


class Calibration(NamedTuple):
    """The observed statistic, and the means to simulate it under the null hypothesis."""

    statistic: float
    resampler: Resampler
    settings: dict[str, Any]  # for the user, in the user's units
    unit: float = 1.0  # of the statistic, for the user
    tail: Callable[[float], float] | None = None  # the p-value, where it has a closed form
    doubts: Sequence[Doubt] = ()
    if_rejected: Sequence[Doubt] = ()  # A test that rejects too often may still be trusted not to.


class Method(Protocol):
    """One way to test the fit."""

    @property
    def name(self) -> str:
        """What the result calls it."""

    @property
    def support(self) -> Support:
        """What it refuses, and what it needs."""

    @property
    def null_fit(self) -> Options | None:
        """The fit that defines it, or None for the best that the data allow."""

    def calibrate(self, fit: Fit, rng: np.random.Generator) -> Calibration:
        """Take the statistic of the fitted sample, and arrange its null distribution."""

"""What every estimator provides."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._errors.stand_ins import StandIns
from .._inference.estimate import Estimate
from .._inference.linearisation import Linearisation
from .._inference.scatter import Scatter
from .._law_of_x.classes import LatentClasses
from .._model.row_variance import variance_given_reading
from .._model.sample import Sample
from .._model.support import Support
from .._typing import Array, Values
from .._warnings import Doubt
from .odr.adjusted import adjusted_x
from .true_x import TrueX

Residuals = tuple[Array, Array]


class Options(NamedTuple):
    """How to estimate, as the regressor's arguments of these names say."""

    method: str = "moments"
    stabilize: bool = True
    weighting: str = "uniform"
    cov_type: str = "auto"


class Imputed(NamedTuple):
    """A sample whose y is what a fit expects, where it was only a limit or held an outlier."""

    sample: Sample
    variance: Values = 0.0  # of each y about that, in standard units
    outlier_fraction: float = 0.0


class Conflict(NamedTuple):
    """The data cannot hold the stated error."""

    largest: float  # the multiple of its variance that they can
    degree: int  # the lowest at which that shows


class HeldBack(NamedTuple):
    """An estimate whose weakly determined directions were drawn towards the uncorrected fit."""

    coef: Array
    correction: float  # the fraction that was applied, over all directions
    withheld: Array  # maps the step from the uncorrected fit to the part that was not taken
    whitener: Array  # of the terms' moments
    risk_map: Array  # maps the root's noise to what a score charges `coef` for

    def fractions(self, contrasts: Array) -> Array:
        """Return how much of each contrast's correction was withheld, on average."""
        whole, part = (c.T @ self.whitener for c in (contrasts, self.withheld.T @ contrasts))
        return np.vecdot(part, whole) / np.maximum(np.vecdot(whole, whole), 1e-300)


@dataclass(frozen=True, kw_only=True)
class Solution:
    """The root of an estimator's equations, with what it found on the way."""

    linearisation: Linearisation
    scatter: Scatter
    least_squares: Array  # the coefficients that ignore the error
    is_singular: bool  # whether the terms fail to determine the coefficients
    correction: float = 1.0  # the fraction of the correction that was applied
    conflict: Conflict | None = None
    chi_square: float | None = None  # the least, with the stated bars and any stated scatter
    converged: bool = True
    log_likelihood: float | None = None  # in the user's units
    classes: LatentClasses | None = None

    @property
    def working_scatter(self) -> float:
        """The scatter that the covariance allows each row."""
        return self.scatter.unbiased

    def hold_back(self) -> HeldBack | None:
        """Return a steadier estimate than the root, if the estimator has one."""
        return None

    def doubts(self, tested: bool) -> Iterable[Doubt]:
        """Return the estimator's own doubts. A test's user has other arguments to change."""
        return ()


class Estimator(ABC):
    """One way to estimate the coefficients."""

    support: Support
    # Whatever `weighting` says. It then takes every error as a bar, at the row's adjusted point.
    weights_by_bars = False
    uses_waves = False  # and so relies on the error's shape, which rounding can spoil
    models_outliers = False
    # An error with this many times the variance of W is set aside. Its powers would overflow, and
    # no part of a correction for it means anything.
    largest_error = 100.0

    @abstractmethod
    def solve(self, sample: Sample, options: Options) -> Solution:
        """Return the estimate from rows that carry their weights."""

    def residuals(self, sample: Sample, coef: Array, scatter: float) -> Iterator[Residuals]:
        """Yield each row's residual and its variance, in blocks. A row out of reach has none."""
        return residuals_in_y(sample, coef, scatter)

    def imputed(self, sample: Sample, estimate: Estimate) -> Imputed:
        """Return rows that can be scored and judged as if they had no limits and no outliers."""
        return Imputed(sample)

    def true_x(self, sample: Sample, estimate: Estimate, confidence_level: float) -> TrueX:
        """Return each row's true x, given both of its readings. By default, its adjusted point."""
        return adjusted_x(sample, estimate)


def residuals_in_y(sample: Sample, coef: Array, scatter: float) -> Iterator[Residuals]:
    """Yield Y less the stand-in for its mean, and the variance of that."""
    design, stand_ins = sample.design, StandIns(sample.law, sample.design.degree)
    for rows in sample.factored_blocks():
        fitted = coef @ design.terms(stand_ins.powers(rows.w, rows.law), rows)
        variance = variance_given_reading(rows, design, coef, scatter)
        yield rows.y - fitted, np.maximum(variance, 1e-30)  # An exact row still has rounding.

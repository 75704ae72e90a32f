"""How much one row or cluster decides, and what that does to the plain sandwich."""

import numpy as np

from .._errors.stand_ins import StandIns
from .._kernels.algebra import weighted
from .._model.rows import BLOCK, Rows
from .._model.sample import Sample
from .._model.sampling import add_by_cluster
from .._typing import Array

# The plain sandwich serves from this many rows for each coefficient, or this many clusters less
# strata, unless one row or one cluster has a high leverage.
_ENOUGH_ROWS, _ENOUGH_CLUSTERS = 30, 30
_HIGH_ROW, _HIGH_CLUSTER = 0.2, 0.25
# A dummy that marks a dozen rows or fewer gives each this leverage, and this multiple of the mean.
_RARE_LEVEL, _RARE_MULTIPLE = 0.08, 5
# Fewer degrees of freedom than this, from the tails alone, made intervals needlessly wide.
_FEWEST_FROM_TAILS = 8
# Where no row has a high leverage, large scores come from a normal error alone, and with fewer
# than this a Wald test all but never rejects.
_FEWEST_FROM_ERROR = 16


class Leverage:
    """Gathers the largest leverages, block by block. `whitener` whitens the terms."""

    def __init__(self, sample: Sample, whitener: Array, stand_ins: StandIns) -> None:
        self._whitener, self._size = np.ascontiguousarray(whitener.T), sample.size
        self._of_clusters = np.zeros((1, sample.sampling.n_clusters))
        self.of_row = self.of_covariates = 0.0
        # Where leverage is a function of W alone, its range may show at once that none is high.
        self._is_low, design, raw = False, sample.design, sample.raw
        alone = len(design) == design.degree + 1 and not sample.has_bars
        if alone and len(sample) > BLOCK and raw.weights is None and raw.cluster is None:
            grid = sample.units.standard_w(np.linspace(raw.w.min(), raw.w.max(), 257))
            terms = stand_ins.powers(grid, sample.law)[: len(design)]
            self._is_low = (
                self._leverage(self._whitener @ terms, None).max() < _HIGH_ROW * sample.size / 2
            )

    @property
    def of_cluster(self) -> float:
        """The largest sum over a cluster."""
        return float(self._of_clusters.max(initial=0))

    def add(self, rows: Rows, terms: Array) -> None:
        """Take in a block of rows."""
        if self._is_low:
            return
        leverage = self._leverage(self._whitener @ terms, rows.weights)
        self.of_row = max(self.of_row, leverage.max() / self._size)
        # No covariate's part in a leverage exceeds the whole, which is mostly too small to matter.
        if len(rows.z) and self.of_row > _RARE_LEVEL:
            largest = self._leverage(rows.z, rows.survey).max() / self._size
            self.of_covariates = max(self.of_covariates, largest)
        if self._of_clusters.size:
            add_by_cluster(
                self._of_clusters, rows, weighted(leverage, rows.counts)[None] / self._size
            )

    @staticmethod
    def _leverage(whitened: Array, weights: Array | None) -> Array:
        return weighted(np.einsum("ij,ij->j", whitened, whitened), weights)


def sandwich_falls_short(sample: Sample, leverage: Leverage, reliability: float) -> bool:
    """Return whether too few rows or clusters stand behind some coefficient.

    A reading that lies far out only by its error decides nothing once that is corrected for, so
    a row's leverage counts in proportion to the terms' least `reliability`.
    """
    sampling, q = sample.sampling, sample.design.n_free
    if sampling.n_clusters:
        few = sampling.degrees_of_freedom(q) < _ENOUGH_CLUSTERS
        return few or leverage.of_cluster > _HIGH_CLUSTER
    rare = leverage.of_covariates > max(_RARE_LEVEL, _RARE_MULTIPLE * q / sample.size)
    return bool(sample.size < _ENOUGH_ROWS * q or reliability * leverage.of_row > _HIGH_ROW or rare)


def tail_degrees_of_freedom(
    sample: Sample, effective_rows: float, error_share: float, falls_short: bool
) -> float:
    """Return degrees of freedom from the tails of the scores of the highest power.

    A sandwich that rests on a few large scores is itself noisy. In the spirit of Satterthwaite,
    this is three times the effective number of rows, which for normal scores is all of them.
    An error with heavier tails than the normal's has rare scores that most samples lack, so it
    lowers the figure further, by its `error_share` of the squared residual.
    """
    most = sample.sampling.degrees_of_freedom(sample.design.n_free)
    if sample.sampling.shares_readings:
        effective_rows *= sample.sampling.n_readings / sample.size
    elif sample.sampling.n_clusters:
        return max(most, 1)
    exponent = sample.design.degree * min(max(error_share, 0), 1)
    hidden = max(sample.error_kurtosis / 3, 1) ** exponent
    from_tails = max(3 * effective_rows, 0 if falls_short else _FEWEST_FROM_ERROR) / hidden
    return float(max(min(max(from_tails, _FEWEST_FROM_TAILS), most), 1))

"""The combined test where resamples of all the rows would take minutes.

In a large sample its three parts are independent, so each is calibrated apart. The bends are left
to the test that has no stated scatter. The laws of χ² and of its largest summand follow from the
summands of a few short resamples.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from ..._estimation.fit import Fit
from ..._estimation.odr.distance import Distances, nearest_points
from ..._estimation.weighting import inverse_variance
from ..._kernels.algebra import covariance_root, squares
from ..._model.design import Design
from ..._model.rows import BLOCK, Rows
from ..._typing import Array
from ..adaptive.null_model import MOST_FITTED_ROWS, PosteriorModel, fit_null_model
from ..adaptive.statistic import combined_evidence
from ..protocol import Calibration, Method, Resampler, Untestable
from ..resamplers import NoiseLaw, draw_resamples, resample_template
from .combined import PARTS_OF_LEVEL, CombinedTest, expected_summands, within_reach

# These tell the mean summand to 0.2%, which is finer than any bar is known.
_N_RESAMPLES, _AT_ONCE = 128, 2
# A poorly determined curve moves that mean too. So many other curves show how far.
_N_CURVES = 16
# The tail is extended from so many of the largest summands.
_N_LARGEST = 100


@dataclass(frozen=True)
class LargeCombinedTest(CombinedTest):
    """The same three parts, with the same fractions of the level."""

    of_bends: Method

    def calibrate(self, fit: Fit, rng: np.random.Generator) -> Calibration:
        sample, bars = fit.sample, _FromTheBars.of(fit, rng)
        pool = bars.summands(rng, _N_RESAMPLES)
        blocks = (within_reach(rows, fit) for rows in sample.blocks(4 * BLOCK))
        observed = Summands.of(blocks, sample.design, bars.coef, bars.scatter)
        shifts = bars.shifts(fit.estimate.covariance, rng)
        try:
            bends = self.of_bends.calibrate(replace(fit, sample=inverse_variance(sample)), rng)
        except Untestable:  # No bend can show, but the other two parts still can.
            bends = Calibration(0.0, _NoEvidence(), {})
        studentised = observed.values / expected_summands(sample, observed.variances)
        log_pvalues = [
            -bends.statistic,
            log_pvalue_of_sum(observed, pool, len(bars.template), shifts),
            log_pvalue_of_largest(studentised, pool.values),
        ]
        value = float(combined_evidence(np.array(log_pvalues), PARTS_OF_LEVEL))
        return bends._replace(statistic=value, resampler=_WithUniformPvalues(bends.resampler))


class Summands(NamedTuple):
    """Those of χ² about a curve."""

    values: Array
    variances: Array  # of the residuals
    reduced: float  # the least χ² over its degrees of freedom, as one Gauss-Newton step has it

    @classmethod
    def of(cls, blocks: Iterable[Rows], design: Design, coef: Array, scatter: float) -> Self:
        """Find each row's nearest point. The step takes out the first-order error of `coef`."""
        parts, sums = [], np.zeros(())
        for rows in blocks:
            tangent, _ = Distances.of(rows, design, coef, scatter).nearest(rows.w)
            terms = design.row(nearest_points(rows, design, coef, tangent))
            sums = sums + squares(np.vstack([terms, tangent.residual]), 1 / tangent.variance)
            parts.append([tangent.residual * tangent.multiplier, tangent.variance])
        (values, variances), (whitener, _) = np.hstack(parts), design.whitening(sums[:-1, :-1])
        least = sums[-1, -1] - np.sum((sums[-1, :-1] @ whitener) ** 2)
        return cls(values, variances, least / max(len(values) - whitener.shape[1], 1))


@dataclass(frozen=True)
class _FromTheBars:
    """Draws short resamples about the fitted curve."""

    template: Rows
    design: Design
    coef: Array
    scatter: float
    null_model: PosteriorModel
    noise: NoiseLaw
    judged: Rows  # the template, with the bars that χ² takes

    @classmethod
    def of(cls, fit: Fit, rng: np.random.Generator) -> Self:
        """Take rows at even ranks of W. Random ones would add noise to the law of X."""
        sample, coef, scatter = fit.sample, fit.unshrunk.coef, fit.sample.scatter or 0.0
        chosen = sample.rows_along_w(MOST_FITTED_ROWS, rng.random())
        template = resample_template(sample.take(chosen))
        model = template, sample.design, coef, scatter
        return cls(*model, *fit_null_model(*model, rng), within_reach(template, fit))

    def summands(self, rng: np.random.Generator, size: int) -> Summands:
        """Return those of so many resamples, set end to end."""
        rows = self.judged.take(np.tile(np.arange(len(self.template)), _AT_ONCE))
        chunks = (
            draw_resamples(self.template, self.null_model, self.noise, rng, _AT_ONCE)
            for _ in range(size // _AT_ONCE)
        )
        blocks = (replace(rows, w=one.w.ravel(), y=one.y.ravel()) for one in chunks)
        return Summands.of(blocks, self.design, self.coef, self.scatter)

    def shifts(self, covariance: Array, rng: np.random.Generator) -> Array:
        """Return how far the reduced χ² moves if the truth is one of some plausible curves."""
        design, model, rows, seed = self.design, self.null_model, self.template, rng.integers(2**63)

        def reduced(error: Array) -> float:
            mean = model.mean + design.curve(error, rows)(model.x) + design.offset(error, rows)
            moved = replace(self, null_model=replace(model, mean=mean))
            return moved.summands(np.random.default_rng(seed), _AT_ONCE).reduced

        errors = rng.standard_normal((_N_CURVES, len(design))) @ covariance_root(covariance)
        return np.array([*map(reduced, errors)]) - reduced(np.zeros(len(design)))


def log_pvalue_of_sum(observed: Summands, pool: Summands, n_rows: int, shifts: Array) -> float:
    """Return it by the normal limit. The `pool` holds resamples of the same `n_rows` in turn."""
    by_row = pool.values.reshape(-1, n_rows)
    within = by_row.var(axis=0, ddof=1).mean()
    between = max(by_row.mean(axis=0).var() - within / len(by_row), 0)
    variance = within / len(observed.values) + within / by_row.size + between / n_rows
    excess = observed.reduced - pool.reduced - shifts.mean()
    return float(special.log_ndtr(-excess / np.sqrt(variance + np.mean(shifts**2))))


def log_pvalue_of_largest(observed: Array, pool: Array) -> float:
    """Return Bonferroni's bound, with the pool's tail extended as a power law by Hill's estimate.

    That errs towards caution for any lighter tail. The exponent's own uncertainty turns the
    exponential law of the log of an excess into Lomax's.
    """
    threshold, *largest = np.log(np.partition(pool, -_N_LARGEST - 1)[-_N_LARGEST - 1 :])
    excess = max(np.log(observed.max() + 1e-300) - threshold, 0)
    log_tail = -_N_LARGEST * np.log1p(excess / np.sum(largest - threshold))
    return float(min(np.log(len(observed) * _N_LARGEST / pool.size) + log_tail, 0))


class _NoEvidence:
    block_size, cost = 4096, 1

    def simulate(self, rng: np.random.Generator, size: int) -> Array:
        return np.zeros(size)


@dataclass(frozen=True)
class _WithUniformPvalues:
    """Joins the evidence of bends to two p-values that are uniform under the null hypothesis."""

    bends: Resampler

    @property
    def block_size(self) -> int:
        return self.bends.block_size

    @property
    def cost(self) -> int:
        return self.bends.cost

    def simulate(self, rng: np.random.Generator, size: int) -> Array:
        evidence = np.c_[self.bends.simulate(rng, size), rng.standard_exponential((size, 2))]
        return combined_evidence(-evidence, PARTS_OF_LEVEL)

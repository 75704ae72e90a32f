"""The steps of a spline's fit: the knots, the smoothing, the solution and its covariance."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._inference.covariance import covariance_of
from ..._inference.estimate import Estimate
from ..._inference.linearisation import Linearisation
from ..._kernels.algebra import weighted
from ..._kernels.quantiles import quantiles
from ..._law_of_x.latent import LatentLaw
from ..._law_of_x.posterior import POSTERIOR_BLOCK
from ..._law_of_x.uncertain import UncertainLaw
from ..._model.sample import Sample
from ..._model.spline import NaturalSpline
from ..._typing import Array
from .regression import Regression, posterior_of
from .residuals import Residuals, scores_of
from .smoothing import PenalisedFit, PenalisedSquares

# The knots stand at these quantiles of the true x, closer together where the rows thin out.
_KNOTS = np.sin(np.linspace(0, np.pi / 2, 32)) ** 2
# The summary gives the curve's mean slope between these.
_MARKS = (0.05, 0.35, 0.65, 0.95)
# Fits that come before the last, each to weight the rows for the next.
_N_PILOTS = 2
# A degree of freedom costs this much more than in plain REML, as Kim and Gu (2004) advise for
# cross-validation. A wiggle that is fitted by chance is magnified when the error is undone.
_INFLATION = 1.4
# The bands allow for the bias of smoothing the roughest curve whose deviance is within this of the
# best. By simulation, with 0 they cover about 92% of the time, and with 1 about 98%.
_PLAUSIBLE = 0.3


@dataclass(frozen=True)
class SplineFit:
    """An estimate of the basis's coefficients and the covariates', with how it came about."""

    basis: NaturalSpline
    estimate: Estimate
    law: LatentLaw
    marks: Array
    smoothing: float
    effective_df: float  # of the curve, with its constant
    chosen: Array  # the curve's coefficients under the smoothing that the data choose
    residuals: Residuals


def fit_spline(sample: Sample, smoothing: float | None) -> SplineFit:
    """Fit the spline to a sample that was read for a line. None chooses the smoothing."""
    law = UncertainLaw.fit(sample)
    used = None if sample.is_exact else law
    knots, marks = np.split(_quantiles_of_x(sample, used, np.r_[_KNOTS, _MARKS]), [len(_KNOTS)])
    basis = NaturalSpline(np.unique(knots.round(9)))
    problem = _Problem.after_pilots(Regression(sample, basis, used))
    naive = _Problem.after_pilots(Regression(sample, basis, None)) if used else problem

    fit = problem.chosen if smoothing is None else problem.squares.solve(smoothing * sample.size)
    residuals = Residuals.of(problem.regression, fit)
    return SplineFit(
        basis,
        _estimate(problem, fit, residuals, naive.chosen.coef),
        law.law,
        marks,
        problem.penalty / sample.size if smoothing is None else smoothing,
        float(fit.effective_terms[: len(basis)].sum()),
        problem.chosen.coef[: len(basis)],
        residuals,
    )


def _quantiles_of_x(sample: Sample, law: UncertainLaw | None, probabilities: Array) -> Array:
    """Return those of the true x, with each row's posterior cut into three equal parts."""
    posteriors = (posterior_of(rows, law) for rows in sample.blocks(POSTERIOR_BLOCK))
    thirds = np.hstack([[one.quantile(p) for p in (1 / 6, 1 / 2, 5 / 6)] for one in posteriors])
    weights = sample.raw.population
    return quantiles(
        thirds.ravel(), probabilities, None if weights is None else np.tile(weights, 3)
    )


@dataclass(frozen=True)
class _Problem:
    """A regression, with what it takes to weigh its rows against its priors."""

    regression: Regression
    design_effect: float = 1.0
    noise: float = 1.0  # the variance of a row of weight 1

    @classmethod
    def after_pilots(cls, regression: Regression) -> "_Problem":
        """Take the weights, the design effect and the pilot curve from earlier fits."""
        sample, basis = regression.sample, regression.basis
        # A first fit that trusted every row could absorb the clusters' effects, and so hide them.
        problem = cls(regression, sample.size / sample.sampling.n_units)
        for _ in range(_N_PILOTS):
            fit = problem.chosen
            residuals = Residuals.of(problem.regression, fit)
            variances = residuals.variances()
            problem = cls(
                regression.weighted_by(variances),
                residuals.design_effect(fit.whitener[:, problem.n_free :]),
                1 / np.average(1 / variances, weights=sample.raw.population),
            )
        pilot = basis.curve(fit.coef[: len(basis)])
        return replace(problem, regression=replace(problem.regression, pilot=pilot))

    @property
    def n_free(self) -> int:
        """The number of terms with no penalty: the line's, and the covariates."""
        return len(self.regression.sample.design)

    @property
    def n_own(self) -> int:
        """The number of the model's own terms. The law's follow."""
        return len(self.regression.basis) + self.regression.sample.design.n_exact

    @property
    def n_residuals(self) -> float:
        """The number of independent residuals that the rows are worth."""
        return max(self.regression.sample.size - self.n_free, 1) / self.design_effect

    @cached_property
    def squares(self) -> PenalisedSquares:
        """The rows, with the standard normal prior of the law's errors."""
        regression = self.regression
        term = np.arange(regression.n_terms)
        is_rough = (term >= 2) & (term < len(regression.basis))
        fixed = (term >= self.n_own) * self.noise * self.design_effect
        stacks = (
            weighted(np.vstack([terms, rows.y]), None if rows.mass is None else np.sqrt(rows.mass))
            for rows, _, terms, _ in regression.blocks()
        )
        return PenalisedSquares.of(stacks, is_rough, fixed, regression.sample.size)

    @cached_property
    def penalty(self) -> float:
        """The λ that the data choose."""
        return self.squares.most_likely(self.n_residuals / _INFLATION)

    @cached_property
    def chosen(self) -> PenalisedFit:
        """The fit under it."""
        return self.squares.solve(self.penalty)

    def prior_sds(self) -> Array:
        """Return how large each penalised coefficient may be."""
        penalty = self.squares.least_plausible(self.n_residuals, _PLAUSIBLE)
        noise = self.squares.penalised_squares(np.array(penalty)) / self.n_residuals
        sds = 1.0 * (np.arange(self.regression.n_terms) >= self.n_own)
        sds[2 : len(self.regression.basis)] = np.sqrt(noise / penalty)
        return sds


def _estimate(problem: _Problem, fit: PenalisedFit, residuals: Residuals, naive: Array) -> Estimate:
    """Return the model's own coefficients. A penalty's pull towards zero is their bias."""
    regression, sample, own = problem.regression, problem.regression.sample, slice(problem.n_own)
    inverse = fit.whitener @ fit.whitener.T
    linear = Linearisation(
        sample,
        fit.coef,
        gain=inverse * sample.size,
        changes=regression.changes(fit.coef),
        scores=lambda: scores_of(regression, fit),
        take=lambda index: regression.take(index).as_exact,
        tally=residuals.tally,
        bias=inverse * (fit.penalties * problem.prior_sds()),
    )
    left = max(sample.size - fit.effective_terms.sum(), 1.0)
    working = residuals.scatter(np.zeros_like(inverse), left).unbiased
    matrix, cov_type, degrees, shares = covariance_of(linear, working, "small-sample")
    return Estimate(
        method="regression calibration",
        coef=fit.coef[own],
        covariance=(matrix + matrix.T)[own, own] / 2,
        cov_type=cov_type,
        degrees_of_freedom=min(degrees, left),
        least_squares=naive,
        scatter=residuals.scatter(matrix, left),
        shares=shares and shares.of(own),
    )

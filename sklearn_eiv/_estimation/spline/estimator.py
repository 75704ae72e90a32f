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
from .variations import Changes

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
    chosen_smoothing: float  # by the data, whatever the user asked for
    chosen: Array  # the curve's coefficients under that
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
        law.fitted,
        marks,
        problem.penalty / sample.size if smoothing is None else smoothing,
        float(fit.effective_terms[: len(basis)].sum()),
        problem.penalty / sample.size,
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
        sample = regression.sample
        # A first fit that trusted every row could absorb the clusters' effects, and so hide them.
        problem = cls(regression, design_effect=sample.size / sample.sampling.n_units)
        for _ in range(_N_PILOTS):
            fit = problem.chosen
            residuals = Residuals.of(problem.regression, fit)
            problem = cls(
                regression.weighted_by(residuals.variances),
                residuals.design_effect(problem.squares.rough_directions(fit)),
                1 / np.average(1 / residuals.variances, weights=sample.raw.population),
            )
        with_law = replace(problem.regression, pilot=regression.curve(fit.coef))
        return replace(problem, regression=with_law)

    @property
    def n_residuals(self) -> float:
        """The number of independent residuals that the line's are worth."""
        return max(self.regression.sample.residual_degrees, 1) / self.design_effect

    @cached_property
    def squares(self) -> PenalisedSquares:
        """The rows, with the standard normal prior of the law's errors."""
        regression = self.regression
        is_rough, fixed = np.zeros(regression.n_terms, dtype=bool), np.zeros(regression.n_terms)
        is_rough[regression.rough] = True
        fixed[regression.n_own :] = self.noise * self.design_effect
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

    def rough_sd(self) -> float:
        """Return how large a rough coefficient may be."""
        penalty = self.squares.least_plausible(self.n_residuals, _PLAUSIBLE)
        noise = self.squares.penalised_squares(np.array(penalty)) / self.n_residuals
        return float(np.sqrt(noise / penalty))


def _estimate(problem: _Problem, fit: PenalisedFit, residuals: Residuals, naive: Array) -> Estimate:
    """Return the model's own coefficients, with a covariance that holds the penalties' bias."""
    regression, sample = problem.regression, problem.regression.sample
    inverse = fit.whitener @ fit.whitener.T
    changes = Changes.of(regression, fit.coef, residuals.gradient)
    bias_per_unit = inverse * fit.penalties
    of_smoothing = bias_per_unit[:, regression.rough] * problem.rough_sd()
    of_law = bias_per_unit[:, regression.n_own :] @ changes.law_root
    linear = Linearisation(
        sample,
        fit.coef,
        gain=inverse * sample.size,
        changes=changes.of_scores,
        scores=lambda: scores_of(regression, fit),
        take=lambda index: regression.take(index).as_exact,
        tally=residuals.tally,
        bias=np.hstack([of_smoothing, of_law]),
    )
    matrix, cov_type, degrees, shares = covariance_of(
        linear, residuals.working_scatter, "small-sample"
    )
    # An uncertain error moves the variance from x directly, and also through the coefficients.
    indirect = linear.shifts @ residuals.gradient
    in_all, counted = np.sum(
        sample.law_noise(np.c_[indirect + changes.of_variance, indirect]) ** 2, 0
    )
    uncertainty = residuals.gradient @ matrix @ residuals.gradient + in_all - counted
    own, left = slice(regression.n_own), max(sample.size - fit.effective_terms.sum(), 1.0)
    return Estimate(
        method="regression calibration",
        coef=fit.coef[own],
        covariance=(matrix + matrix.T)[own, own] / 2,
        cov_type=cov_type,
        degrees_of_freedom=min(degrees, left),
        least_squares=naive,
        scatter=residuals.scatter(uncertainty, left),
        shares=shares and shares.of(own),
    )

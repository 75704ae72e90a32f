"""The steps of a spline's fit: the knots, the smoothing, the solution and its covariance."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..._inference.covariance import covariance_of
from ..._inference.estimate import Estimate
from ..._inference.linearisation import Linearisation
from ..._kernels.quantiles import quantiles
from ..._law_of_x.anchors import in_stretches
from ..._law_of_x.latent import LatentLaw
from ..._law_of_x.uncertain import UncertainLaw
from ..._model.rows import Rows
from ..._model.sample import Sample
from ..._model.spline import NaturalSpline
from ..._typing import Array, Index
from .problem import Problem
from .regression import Regression, posterior_of
from .residuals import Residuals, scores_of
from .smoothing import PenalisedFit
from .variations import Changes

# The knots stand at these quantiles of the true x, closer together where the rows thin out.
_KNOTS = np.sin(np.linspace(0, np.pi / 2, 32)) ** 2
# The summary gives the curve's mean slope between these.
_MARKS = (0.05, 0.35, 0.65, 0.95)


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
    places: Index  # of each of the sample's rows among the residuals


def fit_spline(sample: Sample, smoothing: float | None) -> SplineFit:
    """Fit the spline to a sample that was read for a line. None chooses the smoothing."""
    sample, stretches, places = in_stretches(sample)
    law = UncertainLaw.fit(sample, stretches)
    used = None if sample.is_exact else law
    anchors = (stretch.condensed(sample) for stretch in stretches)
    knots, marks = np.split(_quantiles_of_x(anchors, used, np.r_[_KNOTS, _MARKS]), [len(_KNOTS)])
    basis = NaturalSpline(np.unique(knots.round(9)))
    problem = Problem.after_pilots(Regression(sample, stretches, basis, used))
    naive = Problem.after_pilots(Regression(sample, stretches, basis, None)) if used else problem

    chosen_smoothing = problem.penalty / sample.size
    fit = problem.chosen if smoothing is None else problem.squares.solve(smoothing * sample.size)
    residuals = Residuals.of(problem.regression, fit)
    return SplineFit(
        basis,
        _estimate(problem, fit, residuals, naive.chosen.coef),
        law.fitted,
        marks,
        chosen_smoothing if smoothing is None else smoothing,
        float(fit.effective_terms[: len(basis)].sum()),
        chosen_smoothing,
        problem.chosen.coef[: len(basis)],
        residuals,
        places,
    )


def _quantiles_of_x(blocks: Iterable[Rows], law: UncertainLaw | None, levels: Array) -> Array:
    """Return those of the true x, with each row's posterior cut into three equal parts."""
    parts = []
    for rows in blocks:
        posterior = posterior_of(rows, law)
        parts.append([rows.stands_for, *map(posterior.quantile, (1 / 6, 1 / 2, 5 / 6))])
    weights, *thirds = np.hstack(parts)
    return quantiles(np.ravel(thirds), levels, np.tile(weights, 3))


def _estimate(problem: Problem, fit: PenalisedFit, residuals: Residuals, naive: Array) -> Estimate:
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
    scatter = residuals.working_scatter
    matrix, cov_type, degrees, shares = covariance_of(linear, scatter, "small-sample")

    # An uncertain error moves the variance from x directly, and also through the coefficients.
    # Their covariance already holds that second part.
    indirect = linear.shifts @ residuals.gradient
    root = sample.law_noise(np.c_[indirect + changes.of_variance, indirect])
    in_all, held = np.sum(root**2, axis=0)
    uncertainty = residuals.gradient @ matrix @ residuals.gradient + in_all - held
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

"""How the scatter about a curve changes along x, for the interval of a new Y.

A fit only gathers its squared residuals by the level of their readings. The variance function is
fitted when a prediction asks for it.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from .._errors.dependent import SdTable
from .._errors.law import AdditiveLaw
from .._errors.variance_function import (
    Hats,
    Squares,
    fit_variance_function,
    normal_kernel,
    richardson_lucy,
)
from .._inference.intervals import Scatter, t_multiple
from .._kernels.ordering import is_constant
from .._model.basis import Basis, Curve
from .._model.design import Design
from .._model.rows import Rows
from .._model.sample import Sample
from .._model.variance import RowErrors
from .._typing import Array
from .solution import Estimate

# More rows would not move an interval.
_ENOUGH_ROWS = 20_000
# Fewer residuals than this cannot show a change.
_LEAST_DEGREES = 20
_N_SWEEPS = 60
# An interval suffers more from the bias of smoothing than from noise, for which Student's t allows.
# So the function is smoothed this many times less than would estimate it best.
_UNDERSMOOTHING = 4
_LEAST_LOCAL_DEGREES = 3
# In sds of the error: the true values over which a reading is averaged.
_NODES = np.linspace(-8, 8, 65)
# Long tails are taken as a mixture of so many normals. Less kurtosis than this is a normal's.
_N_NORMALS, _LEAST_KURTOSIS = 4, 3.03


@dataclass(frozen=True)
class Noise:
    """The squares of Y - g(W), in standard units. Their known part lacks that of the error in x."""

    squares: Squares
    error_sd: Array  # of x, at each level
    kurtosis: float  # of that error
    curve: Array  # at the mean covariates: the basis's coefficients
    sure: float  # the fraction of the errors' part that is beyond doubt

    @classmethod
    def of(cls, sample: Sample, design: Design, estimate: Estimate) -> Self | None:
        """Gather a fit's residuals; or none, if its scatter is stated or has its own model."""
        scatter = estimate.scatter.for_prediction
        is_modelled = sample.raw.limit is not None or estimate.has_outliers
        if sample.scatter is not None or is_modelled or sample.residual_degrees < _LEAST_DEGREES:
            return None
        sure = max(1 - sample.size_uncertainty / sample.true_x_sd**2, 0)
        if len(sample) > _ENOUGH_ROWS:
            sample = sample.subset(sample.representative_rows(_ENOUGH_ROWS))
        coef, curve = estimate.coef, design.basis.curve(estimate.coef[: len(design.basis)])

        def of_block(rows: Rows) -> Array:
            errors = RowErrors.of(rows, design.noisy_theta(coef), 0.0)
            own, slope = design.curve(coef, rows), curve.derivative()(rows.w)
            residual = rows.y - own(rows.w) - design.offset(coef, rows)
            known = errors.variance(own.derivative()(rows.w)) - slope**2 * errors.u_variance
            known = sure * known + (1 - sure) * rows.y_variance
            return np.array(np.broadcast_arrays(rows.w, residual, known, errors.u_variance, slope))

        w, residual, known, of_x, slope = sample.by_row(of_block, factored=True)
        if is_constant(w) or not scatter > 0:
            return None
        # A row with wide bars says little of the scatter, so its square is scaled down.
        factor = 1 / (scatter + np.abs(known) + np.mean(slope**2) * of_x)
        # The covariates absorb their part of the squares, and the curve about two rows' worth.
        left = max(1 - (len(design) - len(design.basis) + 2) / sample.size, 1 / sample.size)
        hats, counts = Hats.along(w, sample.raw.population), sample.raw.stands_for
        squares = Squares.of(
            hats, counts, factor * residual**2 / left, None, factor * known, factor
        )
        mass = np.maximum(squares.counts * squares.factor, 1e-300)
        error_sd = np.sqrt(np.abs(hats.sums(counts * factor * of_x)) / mass)
        law, kurtosis = sample.law, 3.0
        if isinstance(law, AdditiveLaw) and (variance := np.max(law.variance)) > 1e-100:
            kurtosis = float(np.max(law.fourth_moment()) / variance**2)
        return cls(squares, error_sd, kurtosis, coef[: len(design.basis)].copy(), sure)

    def function(self, basis: Basis, scatter: Scatter) -> SdTable | None:
        """Return the sd to allow a new Y at each true x, or None if it has one size."""
        squares, sd, constant = self.squares, self.error_sd, scatter.for_prediction
        mass = squares.counts * squares.factor
        from_x = squares_from_x(basis.curve(self.curve), squares.levels, mass, sd, self.kurtosis)
        squares = replace(squares, known=squares.known + squares.factor * self.sure * from_x)
        if not (fitted := fit_variance_function(squares, constant, lambda _: sd, _UNDERSMOOTHING)):
            return None
        known = np.maximum(squares.known, 0) / np.maximum(squares.factor, 1e-300)
        variance = allowing_for_its_error(fitted.sd, fitted.errors, known, squares.counts.sum())
        # A change that is barely more than chance starts from the interval of one size.
        variance += max(1 - 2 * fitted.fade, 0) * (constant - variance)
        return SdTable(squares.levels, np.sqrt(variance))


def squares_from_x(curve: Curve, levels: Array, mass: Array, sd: Array, kurtosis: float) -> Array:
    """Return the mean of (g(X) - g(W))² given a reading at each level, where there is this mass.

    The error is normal with a variance from a gamma law, which gives Laplace's at a kurtosis of 6.
    """
    sizes, chances = np.ones(1), np.ones(1)
    if kurtosis > _LEAST_KURTOSIS:
        shape = 3 / (kurtosis - 3)
        roots, chances = special.roots_genlaguerre(_N_NORMALS, shape - 1)
        sizes, chances = np.sqrt(roots / shape), chances / chances.sum()
    kernel = np.tensordot(chances, [normal_kernel(levels, size * sd) for size in sizes], 1)
    law, _ = richardson_lucy(kernel, mass, mass, _N_SWEEPS)
    x = levels[:, None] + sd[:, None] * _NODES
    density = np.interp(x, levels, law / np.gradient(levels), left=0, right=0) + 1e-200
    posterior = density * (np.exp(-((_NODES[:, None] / sizes) ** 2) / 2) @ (chances / sizes))
    return np.average((curve(x) - curve(levels[:, None])) ** 2, axis=1, weights=posterior)


def allowing_for_its_error(sd: Array, errors: Array, known: Array, n_rows: float) -> Array:
    """Return the variance for a 95% interval, given an sd from squares that have a `known` part.

    Where few rows gave those, Student's t takes Satterthwaite's degrees of freedom. Where the known
    part all but hides the sd, it is no less than what all the rows together could resolve.
    """
    whole = sd**2 + known
    degrees = whole**2 / np.maximum(2 * sd**2 * np.sum(errors**2, axis=0), 1e-300)
    widening = t_multiple(0.95, np.maximum(degrees, _LEAST_LOCAL_DEGREES)) / special.ndtri(0.975)
    return np.hypot((widening * sd) ** 2, whole * np.sqrt(2 / n_rows))

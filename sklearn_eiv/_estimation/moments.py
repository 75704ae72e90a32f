"""The default method: equation (4), stabilised where the data cannot support all of it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np

from .._errors.law import AdditiveLaw
from .._inference.intervals import Scatter
from .._inference.linearisation import Linearisation, PopulationMean, ScoreSums
from .._kernels.algebra import inverse_within, largest_eigenvalue, total, weighted, whitening
from .._model.rows import Rows, product
from .._model.sample import Sample
from .._model.support import ONLY_ABSOLUTE_BARS, Support
from .._typing import Array
from .._warnings import Diagnostic
from .corrected_score import LeastSquares, MomentEquations, equation_4, is_singular, solve_moments
from .solution import Conflict, Fit, HeldBack, Method, Options, Solution

# Past this condition number, one step of iterative refinement no longer restores the digits.
_ILL_CONDITIONED = 1e6


@dataclass(frozen=True, kw_only=True)
class MomentSolution(Solution):
    """A solution, with the equations that it solves."""

    equations: MomentEquations
    whitener: Array  # of G's free terms
    stabiliser: Stabiliser

    def hold_back(self) -> HeldBack | None:
        if self.equations.sample.is_exact:
            return None
        return hold_back(self.equations, self.whitener, self.stabiliser, self.linearisation.coef)

    def diagnostics(self, fit: Fit, tested: bool) -> Iterator[Diagnostic]:
        sample = self.equations.sample
        if sample.raw.annihilator is None and sample.has_costly_covariates and not sample.is_exact:
            remedy = "method='auto'" if tested else "stabilize=True"
            yield Diagnostic(
                f"The covariates use up {sample.design.n_exact / sample.size:.0%} of the rows, and "
                "with them that fraction of the error, so equation (4) corrects too much. Use "
                f"{remedy}, which allows for it."
            )


def adjusted_least_squares(sample: Sample, options: Options) -> MomentSolution:
    """Solve equation (4), Mβ = B. With `stabilize`, correct no more than the data support."""
    if options.stabilize and sample.has_many_covariates:
        sample = sample.allowing_for_covariates()
    equations, design = MomentEquations(sample), sample.design
    plain = LeastSquares.from_moments(sample, equations.uncorrected())
    whitener, condition = design.whitening(equations.naive[:-1, :-1])
    stabiliser = stabilise(equations, whitener)
    correction = stabiliser.correction if options.stabilize else 1.0

    system = equations.naive - correction * equations.excess
    inverse = inverse_within(system[:-1, :-1], whitener)
    coef = solve_moments(system, inverse, design)
    # Each pass over the residuals is also a step of iterative refinement.
    for _ in range(1 if condition < _ILL_CONDITIONED else 3):
        sums, of_scatter = ScoreSums(sample, plain.hat), PopulationMean(sample)
        for block in equations.scores(coef, correction):
            sums.add(block)
            # The scatter is the mean of θ'(G - aV)θ, less the stated variance of y.
            rows, of_y = block.rows, block.rows.y * block.residual
            if rows.y_sd is not None:
                of_y -= weighted(rows.y_sd**2, rows.annihilator)
            of_scatter.add(rows, weighted(of_y, rows.weights) - coef @ block.values)
        coef = coef + inverse @ sums.totals.mean

    # How far one unit of each variation of the error moves (G - aV) θ.
    theta = np.append(-coef, 1)
    changes = equations.changes(theta, correction)
    if sample.error.alternatives:
        changes = equations.changes(
            sample.error.under_alternatives(theta, changes[:, :-1] @ inverse), correction
        )

    scores = partial(equations.scores, coef, correction)
    # A cut that a few far rows forced leaves the rest biased. One by chance only undoes excess.
    forced = sums.squared_leverage / np.hypot(1, sums.squared_leverage)
    bias = forced * (1 - correction) * inverse @ equations.excess[:-1] @ theta[:, None]
    linear = Linearisation(sample, coef, inverse, changes[:, :-1], scores, sample.take, sums, bias)
    from_error = float(theta @ equations.excess @ theta)
    own_variance = of_scatter.variance(changes @ theta)
    return MomentSolution(
        linearisation=linear,
        scatter=_scatter(linear, from_error, own_variance, system),
        least_squares=coef if sample.is_exact else plain.coef,
        is_singular=is_singular(design, whitener, condition),
        correction=correction,
        conflict=stabiliser.conflict,
        equations=equations,
        whitener=whitener,
        stabiliser=stabiliser,
    )


MOMENTS = Method("moments", adjusted_least_squares, Support("method='moments'", ONLY_ABSOLUTE_BARS))


def _scatter(
    linear: Linearisation, from_error: float, own_variance: float, system: Array
) -> Scatter:
    """Return the mean squared residual less what the errors explain.

    With the whole correction applied, this is equation (10) for r = 2. That equation takes the
    curve to solve (4), so it would overstate the scatter about a stabilised one.
    """
    sample, mean_square = linear.sample, linear.sums.mean_square
    if sample.scatter is not None:
        return Scatter(sample.scatter)
    raw, explained = sample.raw, from_error
    if raw.y_sd is not None:
        y_variance = (raw.y_sd / sample.units.y_scale) ** 2
        explained += float(total(y_variance, product(raw.mass, raw.annihilator))) / sample.size
    degrees = max(sample.residual_degrees, 1)
    # On average the fit absorbs trace(M cov β), which for plain rows is q / (n - q) of the rest.
    if raw.annihilator is None:
        left, by_trace = 1.0, float(np.vdot(system[:-1, :-1], linear.sandwich))
    else:
        left, by_trace = max(float(total(raw.annihilator, raw.mass)) / sample.size, 1e-12), 0.0
    by_count = (left * sample.size / degrees - 1) * mean_square / left
    return Scatter(
        (mean_square - explained) / left,
        max(own_variance, 0) ** 0.5 / left,
        mean_square / left,
        max(by_count, min(by_trace, mean_square), 0),
        degrees,
    )


# --------------------------------------------------------------------------------------------------
# How much of the correction the data support.
#
# After Cheng, Schneeweiss and Thamerus (2000), only the fraction a of it is applied if the whole
# would leave no possible moments of the terms with Y.

# Equation (4) is tame while the correction takes no more than this fraction of the terms' moments
# in any direction, however few the rows and however closely Y follows the curve.
_ALWAYS_SAFE = 0.1


class Stabiliser(NamedTuple):
    """The fraction a of the correction to apply, and what was found on the way."""

    correction: float
    conflict: Conflict | None = None
    reliability: float = 1.0  # the least true fraction of the terms' moments, in any direction
    caution: float = 1.0  # what a conflict multiplies ρ by


def stabilise(equations: MomentEquations, whitener: Array) -> Stabiliser:
    """Return a for the moments as they are. `whitener` whitens the free terms."""
    sample, origin = equations.sample, equations.design.constraint[:, -1]
    if sample.is_exact:
        return Stabiliser(1.0)
    rho_terms, rho = largest_multiples(equations.naive, equations.excess, whitener, origin)
    is_harmless = rho > _LARGEST_ALARMING or rho_terms * _NEGLIGIBLE >= 1
    conflict, shortfall = (None, 1.0) if is_harmless else find_conflict(equations)
    # At the edge of the possible moments, a curve is wild.
    caution = max(shortfall, 0.5) if sample.design.degree > 1 else 1.0
    correction = supported(sample, rho_terms, caution * rho, whitener.shape[1])
    return Stabiliser(correction, conflict, max(1 - 1 / rho_terms, 0), caution)


def supported(sample: Sample, rho_terms: float, rho: float, n_terms: int) -> float:
    """Return a = ρ (n - q - 3) / (n + 1), at most 1."""
    used = sample.design.n_exact if sample.raw.annihilator is not None else 0
    n, q = max(sample.n_readings - used, 0), n_terms - used
    room = max(n - q - 3, 0) / (n + 1)
    fraction = rho * room if room else 0
    # Equation (4) overcorrects by a fraction of about (q + 2) / n. That is lost in the noise of Y,
    # unless many rows average it away at each reading.
    fraction = min(fraction, 1 - sample.sharing * (q + 2) / max(n, q + 2))
    return min(max(fraction, _ALWAYS_SAFE * rho_terms), 1.0)


# --------------------------------------------------------------------------------------------------
# The largest multiple of the stated error that the moments can hold, and whether 1 is too much.
#
# That multiple is ρ, the smallest positive generalised eigenvalue in det(G - ρV) = 0.

# An error that takes a smaller fraction than this cannot move the estimate enough to warn of.
_NEGLIGIBLE = 0.02
# The data contradict the error if log ρ is under -7 × 2.1^(order - 1) × tails / √n. That is
# several standard errors of log ρ, which grow by about this factor with each order. By
# simulation, it fires in well under 1% of samples whose error is stated rightly.
_ALARM, _ALARM_GROWTH = 7, 2.1
# In a huge sample, a smaller shortfall than this is not worth a warning.
_LARGEST_ALARMING = 0.9


def largest_multiples(
    naive: Array, excess: Array, whitener: Array, origin: Array
) -> tuple[float, float]:
    """Return ρ for the terms alone, and for the terms with Y.

    `whitener` whitens the free terms, and `origin` is a θ that meets the design's constraint.
    """
    both = np.zeros((len(whitener) + 1, whitener.shape[1] + 1))
    both[:-1, :-1] = whitener
    theta = origin - both @ (both.T @ (naive @ origin))
    # The floor keeps an exact fit, or a constant Y, from dividing by zero.
    both[:, -1] = theta / max(theta @ naive @ theta, 1e-15) ** 0.5
    alone, with_y = largest_eigenvalue(excess, both[:, :-1]), largest_eigenvalue(excess, both)
    return (1 / alone if alone > 0 else np.inf), (1 / with_y if with_y > 0 else np.inf)


def _up_to(equations: MomentEquations, degree: int) -> float:
    """Return ρ for the model with no power of x above `degree`."""
    design = equations.design
    kept = np.r_[np.flatnonzero(design.function <= degree), design.n_curve : len(design) + 1]
    naive, excess = equations.naive[np.ix_(kept, kept)], equations.excess[np.ix_(kept, kept)]
    whitener, _ = whitening(naive[:-1, :-1])
    return largest_multiples(naive, excess, whitener, np.eye(len(kept))[-1])[1]


def find_conflict(equations: MomentEquations) -> tuple[Conflict | None, float]:
    """Return the lowest degree whose ρ is under what chance explains, and the least such ratio."""
    sample = equations.sample
    n = sample.n_readings
    if sample.raw.annihilator is not None:
        n = max(n - sample.design.n_exact, 1)
    if len(sample) <= len(sample.design) + 1:  # Y has no scatter left to show.
        return None, 1.0
    conflict, shortfall = None, 1.0
    for degree in range(1, sample.design.degree + 1):
        rho = _up_to(equations, degree)
        # Tails heavier than the normal's let a few rows decide the moments.
        tails = max(equations.naive[degree, degree] / prod(range(1, 2 * degree, 2)), 1)
        chance = _ALARM * _ALARM_GROWTH ** (degree - 1) * tails / np.sqrt(n)
        bound = sample.error.least_multiple * min(_LARGEST_ALARMING, np.exp(-chance))
        if rho < bound:
            conflict, shortfall = conflict or Conflict(rho, degree), min(shortfall, rho / bound)
    return conflict, shortfall


def exceeds_unexplained_spread(sample: Sample) -> bool:
    """Return whether var U clearly passes the variance of W about its regression on Y and z.

    U is independent of both, so that bounds it whatever the curve. The log of a residual
    variance has standard error √(2/n), and "clearly" is 2.6 of those: one sample in 200.
    """
    if sample.is_exact or not sample.design.degree or sample.raw.limit is not None:
        return False
    sample = sample.allowing_for_covariates() if sample.has_many_covariates else sample
    used = 2 + len(sample.design) - sample.design.n_curve
    n = max(sample.n_readings - used, 1)
    rho = _up_to(MomentEquations(sample), 1) * (1 if sample.has_many_covariates else 1 + used / n)
    return bool(rho < sample.error.least_multiple * np.exp(-2.6 * np.sqrt(2 / n) - 3 / n))


# --------------------------------------------------------------------------------------------------
# A ridge towards the uncorrected fit, in the directions that the data do not determine.
#
# In a direction of the terms, the correction leaves the fraction μ of their moments, and the
# estimate divides by μ. Where μ is only a few times the noise δ of the correction, that division
# mostly magnifies noise. The ridge raises μ to a floor in those directions only.
#
# It moves the estimate but not its covariance. The relative noise of the division is δ / μ, so a
# floor of kδ leaves a bias of at most k / 4 standard errors of the estimate that it replaces.

# The floor is this many δ, times the squared reliability of W: where that is low, μ is small by
# rights. By simulation, less leaves real curves wild, and more leaves strong polynomials biased.
_FLOOR = 6
# A smaller ridge than this is rounding noise.
_ROUNDING = 1e-9
# To charge a score for the estimate's noise alone would favour high degrees, whose bias is then
# free. So a direction's noise is reduced only by its withheld fraction to this power.
_RISK_POWER = 4


class Ridge(NamedTuple):
    """Raises the moments G in each of its directions e, where e'Ge = 1, by that one's size f."""

    directions: Array  # (terms, directions)
    sizes: Array
    moments: Array  # G e, with a last row for Y

    @property
    def penalty(self) -> Array:
        """F, which is added to G. It vanishes at the uncorrected fit."""
        return self.moments * self.sizes @ self.moments.T

    def whitening(self, whitener: Array) -> Array:
        """Return a whitener of G + F, given one of G."""
        shrunk = self.directions * (1 - (1 + self.sizes) ** -0.5)
        return whitener - shrunk @ (self.moments[:-1].T @ whitener)


def hold_back(
    equations: MomentEquations, whitener: Array, stabiliser: Stabiliser, coef: Array
) -> HeldBack | None:
    """Solve (G + F - aV) θ = 0, given the `coef` that does so without F. None if F is zero.

    With F in place, a is found afresh. So one weak direction does not cost the others their
    correction.
    """
    ridge = _find_ridge(equations, whitener, stabiliser.reliability)
    if ridge is None:
        return None
    naive, excess, penalty = equations.naive, equations.excess, ridge.penalty
    raised, origin = ridge.whitening(whitener), equations.design.constraint[:, -1]
    rho_terms, rho = largest_multiples(naive + penalty, excess, raised, origin)
    a = supported(equations.sample, rho_terms, stabiliser.caution * rho, whitener.shape[1])

    inverse = inverse_within((naive + penalty - a * excess)[:-1, :-1], raised)
    # As a step from `coef`, which keeps the digits that its refinement won.
    step = inverse @ (penalty - (a - stabiliser.correction) * excess)[:-1]
    before = np.append(-coef, 1)
    after = before - np.append(step @ before, 0)
    left, whole = (np.vdot(basis, excess[:-1, :-1] @ basis) for basis in (raised, whitener))
    kept = np.eye(len(step)) - np.linalg.matrix_power(step[:, :-1], _RISK_POWER)
    growth = max(after @ naive @ after, 1e-15) / max(before @ naive @ before, 1e-15)
    return HeldBack(
        coef=-after[:-1],
        correction=a * float(np.clip(left / whole, 0, 1)),  # a tr((G + F)⁻¹V) / tr(G⁻¹V)
        withheld=inverse @ penalty[:-1, :-1],
        whitener=whitener,
        risk_map=kept * np.sqrt(growth),
    )


def _find_ridge(equations: MomentEquations, whitener: Array, least: float) -> Ridge | None:
    """Return the ridge that raises every μ to its floor. `least` is the least μ."""
    reliability = equations.sample.true_x_sd**2  # of W, whose variance is 1
    multiple = _FLOOR * reliability**2
    # The trace bounds every δ².
    noise = own_squares_above(equations, whitener @ whitener.T, (least / multiple) ** 2)
    if noise is None:
        return None
    # Only these directions hold any error, and they are few however many the covariates are.
    basis = whitener @ np.linalg.qr(np.delete(whitener, equations.design.exact, axis=0).T)[0]
    excess = basis.T @ equations.excess[:-1, :-1] @ basis
    mu = _function_of(excess, lambda v: np.maximum(1 - v, 0))
    floor = _function_of(multiple**2 * basis.T @ noise @ basis, lambda d: np.sqrt(d.clip(0, 1)))
    sizes, vectors = np.linalg.eigh(floor - mu)
    is_short = sizes > _ROUNDING
    directions = basis @ vectors[:, is_short]
    ridge = Ridge(directions, sizes[is_short], equations.naive[:, :-1] @ directions)
    return ridge if is_short.any() else None


def _function_of(matrix: Array, function: Callable[[Array], Array]) -> Array:
    """Apply a function to a symmetric matrix's eigenvalues. Where they cross, nothing jumps."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * function(values) @ vectors.T


# --------------------------------------------------------------------------------------------------
# How noisy the correction is, in each direction.

# A large sample is first judged from so many rows, with this margin on D for what they miss.
_ENOUGH, _MARGIN = 10_000, 4


def own_squares_above(equations: MomentEquations, inverse: Array, least: float) -> Array | None:
    """Return D = Σ Vᵢ G⁻¹ Vᵢ / n², where Vᵢ is a row's weighted part in n V.

    Return None if tr(G⁻¹D) is at most `least`. `inverse` is G⁻¹. The entries of Vᵢ that hold a
    noisy covariate are taken at their mean.
    """
    sample, raw = equations.sample, equations.sample.raw
    route = _from_sums if _is_a_polynomial(equations) else _from_rows
    if route is _from_rows and len(sample) > 2 * _ENOUGH:
        # Try a subsample first, with the extreme rows, which then count too much.
        columns = [raw.w, *raw.c, raw.mass, raw.law.variance if sample.has_bars else None]
        ends = [end(one) for one in columns if one is not None for end in (np.argmin, np.argmax)]
        few = sample.without_exact().take(np.union1d(sample.representative_rows(_ENOUGH), ends))
        rough = _own_squares(equations, inverse, partial(_from_rows, few=few))
        if _MARGIN * np.vdot(rough, inverse) < least:
            return None
    squares = _own_squares(equations, inverse, route)
    return squares if np.vdot(squares, inverse) > least else None


def _own_squares(
    equations: MomentEquations, inverse: Array, route: Callable[[MomentEquations, Array], Array]
) -> Array:
    sample, curve = equations.sample, slice(equations.design.n_curve)
    excess = equations.excess[:-1, :-1]
    of_curve, mean = inverse[curve, curve], excess[curve, curve]
    noisy = np.delete(np.arange(len(excess)), equations.design.exact)
    squares = excess[:, noisy] @ inverse[np.ix_(noisy, noisy)] @ excess[noisy]
    squares[curve, curve] += route(equations, of_curve) - mean @ of_curve @ mean
    # Rows that share a reading share its error, so their parts add up before they are squared.
    return squares * sample.rows_per_reading / sample.size


def _from_rows(equations: MomentEquations, inverse: Array, few: Rows | None = None) -> Array:
    """Return the mean of Vᵢ G⁻¹ Vᵢ for the curve's terms, over all the rows or over a `few`.

    An entry of Vᵢ is two multipliers times the excess of two powers, so each is summed apart.
    """
    sample, design, powers = equations.sample, equations.design, equations.powers

    n_multipliers, degree = 1 + design.n_multipliers, design.degree
    by_power = inverse[1:, 1:].reshape(n_multipliers, degree, n_multipliers, degree)
    sums = np.zeros(by_power.shape)
    for rows in sample.without_exact().blocks() if few is None else few.blocks():
        m, t = equation_4(powers.of(rows.w, rows.law), degree)
        excess, c = t[1:, None] * t[1:] - m[1:, 1:], np.vstack([t[:1], rows.c])
        excess = weighted(excess, product(rows.weights, rows.annihilator))
        metric = np.einsum("ai,ajki->jki", c, by_power.swapaxes(2, 3) @ c)
        squares = np.einsum("jli,lki->jki", np.einsum("jmi,mli->jli", excess, metric), excess)
        sums += (weighted(c, rows.counts)[:, None, None] * squares @ c.T).swapaxes(2, 3)
    mean = np.zeros(inverse.shape)  # The constant has no excess.
    mean[1:, 1:] = sums.reshape(design.n_curve - 1, design.n_curve - 1) / (few or sample).size
    return mean


def _is_a_polynomial(equations: MomentEquations) -> bool:
    """Return whether Vᵢ is one polynomial in W for all the rows."""
    sample, design = equations.sample, equations.design
    return (
        isinstance(sample.law, AdditiveLaw)
        and len(equations.powers) == 2 * design.degree + 1
        and not design.n_multipliers
        and sample.raw.weights is None
        and sample.raw.annihilator is None
    )


def _from_sums(equations: MomentEquations, inverse: Array) -> Array:
    """Return the same without a pass over the rows, from the moments of W."""
    degree, width = equations.design.degree, len(equations.powers)
    m, t = equation_4(equations.powers.at_zero, degree)
    t = t[:, : degree + 1]
    excess = np.array([[np.convolve(left, right) for right in t] for left in t]) - m
    moments = equations.sums[:width, :width]
    return np.einsum("jla,lm,mka->jk", excess @ moments, inverse, excess)

"""How noisy the correction is, in each direction."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._errors.base import AdditiveLaw
from ..._kernels.algebra import weighted
from ..._model.rows import Rows, product
from ..._typing import Array
from .equations import Corrections, MomentEquations

# A large sample is first judged from so many rows, with this margin on D for what they miss.
_ENOUGH, _MARGIN = 10_000, 4


def own_squares_above(equations: MomentEquations, inverse: Array, least: float) -> Array | None:
    """Return D = Σ Vᵢ G⁻¹ Vᵢ / n², where Vᵢ is a row's weighted part in n V.

    Return None if tr(G⁻¹D) is at most `least`. `inverse` is G⁻¹. The entries of Vᵢ that hold a
    noisy covariate are taken at their mean.
    """
    if _is_a_polynomial(equations):
        squares = _own_squares(equations, inverse, _from_sums)
    elif len(equations.sample) > 2 * _ENOUGH and _MARGIN * _rough_trace(equations, inverse) < least:
        return None
    else:
        squares = _own_squares(equations, inverse, _from_rows)
    return squares if np.vdot(squares, inverse) > least else None


def _rough_trace(equations: MomentEquations, inverse: Array) -> float:
    """Return tr(G⁻¹D) from a subsample and the extreme rows, which then count too much."""
    sample, raw = equations.sample, equations.sample.raw
    columns = [raw.w, *raw.c, raw.mass, raw.law.variance if sample.has_bars else None]
    ends = [
        end(column) for column in columns if column is not None for end in (np.argmin, np.argmax)
    ]
    index = np.union1d(sample.representative_rows(_ENOUGH), ends)
    route = partial(_from_rows, few=sample.without_exact().take(index))
    return float(np.vdot(_own_squares(equations, inverse, route), inverse))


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
    sample, design, stand_ins = equations.sample, equations.design, equations.stand_ins
    corrections = Corrections.of(stand_ins.at_zero, design.degree)
    n_multipliers, degree = 1 + design.n_multipliers, design.degree
    by_power = inverse[1:, 1:].reshape(n_multipliers, degree, n_multipliers, degree)
    sums = np.zeros(by_power.shape)
    for rows in sample.without_exact().blocks() if few is None else few.blocks():
        features = stand_ins.features(rows.w, rows.law)
        t, c = corrections.powers[1:] @ features, np.vstack([features[:1], rows.c])
        excess = t[:, None] * t - corrections.products[1:, 1:] @ features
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
        and len(equations.stand_ins) == 2 * design.degree + 1
        and not design.n_multipliers
        and sample.raw.weights is None
        and sample.raw.annihilator is None
    )


def _from_sums(equations: MomentEquations, inverse: Array) -> Array:
    """Return the same without a pass over the rows, from the moments of W."""
    degree, width = equations.design.degree, len(equations.stand_ins)
    corrections = Corrections.of(equations.stand_ins.at_zero, degree)
    t = corrections.powers[:, : degree + 1]
    excess = np.array([[np.convolve(left, right) for right in t] for left in t])
    excess -= corrections.products
    moments = equations.sums[:width, :width]
    return np.einsum("jla,lm,mka->jk", excess @ moments, inverse, excess)

"""How noisy the correction is, in each direction."""

import numpy as np

from ..._errors.base import AdditiveLaw
from ..._kernels.algebra import weighted
from ..._model.rows import product
from ..._typing import Array
from .equations import Corrections, MomentEquations


def own_squares(equations: MomentEquations, inverse: Array) -> Array:
    """Return D = Σ Vᵢ G⁻¹ Vᵢ / n², where Vᵢ is a row's weighted part in n V.

    `inverse` is G⁻¹. The entries of Vᵢ that hold a noisy covariate are taken at their mean.
    """
    sample, curve = equations.sample, slice(equations.design.n_curve)
    excess, sampling = equations.excess[:-1, :-1], sample.sampling
    route = _from_sums if _is_a_polynomial(equations) else _from_rows
    of_curve, mean = inverse[curve, curve], excess[curve, curve]
    squares = excess @ inverse @ excess
    squares[curve, curve] += route(equations, of_curve) - mean @ of_curve @ mean
    # Rows that share a reading share its error, so their parts add up before they are squared.
    sharing = (sampling.effective_size or sample.size) / sampling.n_readings
    return squares * sharing / sample.size


def _from_rows(equations: MomentEquations, inverse: Array) -> Array:
    """Return the mean of Vᵢ G⁻¹ Vᵢ over the curve's terms.

    An entry of Vᵢ is two multipliers times the excess of two powers, so each is summed apart.
    """
    sample, design, stand_ins = equations.sample, equations.design, equations.stand_ins
    corrections = Corrections.of(stand_ins.at_zero, design.degree)
    n_multipliers, degree = 1 + design.n_multipliers, design.degree
    by_power = inverse[1:, 1:].reshape(n_multipliers, degree, n_multipliers, degree)
    sums = np.zeros(by_power.shape)
    for rows in sample.blocks():
        features = stand_ins.features(rows.w, rows.law)
        t, c = corrections.powers[1:] @ features, np.vstack([features[:1], rows.c])
        excess = t[:, None] * t - corrections.products[1:, 1:] @ features
        excess = weighted(excess, product(rows.weights, rows.annihilator))
        metric = np.einsum("ai,ajki->jki", c, by_power.swapaxes(2, 3) @ c)
        squares = np.einsum("jli,lki->jki", np.einsum("jmi,mli->jli", excess, metric), excess)
        sums += (weighted(c, rows.counts)[:, None, None] * squares @ c.T).swapaxes(2, 3)
    mean = np.zeros(inverse.shape)  # The constant has no excess.
    mean[1:, 1:] = sums.reshape(design.n_curve - 1, design.n_curve - 1) / sample.size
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

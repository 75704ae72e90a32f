"""A spline's R² at the true x."""

from ..._kernels.algebra import total
from ..._law_of_x.latent import LatentLaw
from ..._law_of_x.posterior import POSTERIOR_BLOCK
from ..._model.sample import Sample
from ..._typing import Array
from ..r2 import r2


def spline_r2(sample: Sample, law: LatentLaw, coef: Array, chosen: Array) -> float:
    """Return one minus the mean squared error at the true x, over var Y.

    For a true curve g and a fitted ĝ, it is the error at the readings, less var(g(X) | W, Z), plus
    var(ĝ(X) - g(X) | W, Z), which the readings blur. For g it takes the curve that the data have
    `chosen`.
    """
    design = sample.design
    error = blurred = 0.0
    for rows in sample.blocks(POSTERIOR_BLOCK):
        posterior = law.posterior(rows)
        fitted = design.curve(coef, rows)(posterior.values)
        true = design.basis.curve(chosen)(posterior.values)
        squares = (rows.y - posterior.mean(fitted) - design.offset(coef, rows)) ** 2
        error += float(total(squares - posterior.variance(true), rows.population)) / sample.size
        blurred += float(total(posterior.variance(fitted - true), rows.population)) / sample.size
    return r2(sample, max(error, 0) + blurred)

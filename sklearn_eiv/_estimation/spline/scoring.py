"""A spline's R² at the true x."""

import numpy as np

from ..._kernels.algebra import total
from ..._law_of_x.anchors import stretches_of
from ..._law_of_x.latent import LatentLaw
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
    for stretch in stretches_of(sample):
        rows, posterior = sample.take(stretch.rows), law.posterior(sample.take(stretch.anchors))
        fitted = design.curve(coef, rows)(posterior.values)
        true = design.basis.curve(chosen)(posterior.values)
        expected, from_x, hidden = stretch.interpolated(
            np.array([posterior.mean(fitted), *map(posterior.variance, (true, fitted - true))])
        )
        squares = (rows.y - expected - design.offset(coef, rows)) ** 2
        error += float(total(squares - from_x, rows.population)) / sample.size
        blurred += float(total(hidden, rows.population)) / sample.size
    return r2(sample, max(error, 0) + blurred)

"""A law of X as latent classes, each a narrow normal, whose weights a likelihood can estimate.

Unlike points on a grid, normal classes keep the likelihood smooth however small the scatter is. The
log weights are a spline in x. A row's covariates may tilt them, in mean and in spread.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import interpolate, linalg

from .._kernels.ordering import quantiles
from .._model.sample import Sample
from .._typing import Array
from .distribution import trend_weights
from .posterior import Axis

_N_NODES, _N_SPLINES = 60, 24
# A class's sd, over the distance to the next. Equal weights then ripple by 0.2%.
_OVERLAP = 0.6
# On the third differences of the log weights. One chosen by the evidence smooths away the edges of
# the law, which biases a curve.
_ROUGHNESS_PENALTY = 0.3
# In sds of its error: how far beyond the outermost reading a true value may lie.
_REACH = 2.0
# The range of the middle 80% of a normal law, in sds.
_NORMAL_RANGE = 2.56
# In robust sds of W: the tilts stop growing here, so that no far class decides them.
_TILT_REACH = 5.0
# The prior sds of a log weight, of a tilt in the mean and of a tilt in the spread. The first two
# only keep the maximum finite.
_PRIOR_SDS = (300.0, 30.0, 1.0)
_BY_CLASS = ("centres", "sds", "log_weights", "tilts")


@dataclass(frozen=True)
class LatentClasses:
    """The classes that a row may belong to. Those of outliers also add a wide noise to Y."""

    centres: Array
    sds: Array
    log_weights: Array
    tilts: Array  # what a unit of each covariate adds to those: (covariates, classes)
    is_outlier: Array
    outlier_variance: float = 0.0

    def log_prior(self, z: Array) -> Array:
        """Return the log chance of each class: (rows, classes), or one row if all are alike."""
        logs = self.log_weights + (z.T @ self.tilts if len(z) else [[0.0]])
        logs -= logs.max(axis=1, keepdims=True)
        return logs - np.log(np.exp(logs).sum(axis=1, keepdims=True))


@dataclass(frozen=True)
class ClassFamily:
    """The exponential family of the classes' weights.

    Its statistics are the columns of `basis`, and then each of `shapes` times each covariate.
    """

    flat: LatentClasses  # its member whose coefficients are all zero
    basis: Array  # (classes, statistics). With outliers, the first marks them
    shapes: Array  # (shapes, classes)
    precision: Array  # of the coefficients' normal prior
    start: Array

    @classmethod
    def of(cls, sample: Sample, n_covariates: int) -> Self:
        """Lay the classes over a sample's readings, with so many covariates to tilt them."""
        raw, w = sample.raw, sample.units.standard_w(sample.raw.w)
        weights = trend_weights(raw)
        bars = np.broadcast_to(np.sqrt(raw.law.variance), len(w)) / sample.units.w_scale
        low, centre, high = quantiles(w, [0.1, 0.5, 0.9], weights)
        axis = Axis(centre, max(high - low, 2 * float(quantiles(bars, 0.5, weights))) or 1.0)
        # A reading whose bar is wider than the law says little of how far the law reaches.
        furthest = w - centre + np.sign(w - centre) * _REACH * bars
        places = axis.place(centre + furthest * (axis.unit / np.maximum(_REACH * bars, axis.unit)))
        ends = min(places.min(), -0.5), max(places.max(), 0.5)
        centres = axis.value(np.linspace(*ends, _N_NODES))
        splines, differences = _splines(axis.value(np.linspace(*ends, _N_SPLINES - 2)), centres)

        spacing = np.gradient(centres)
        scores = (centres - centre) * _NORMAL_RANGE / axis.unit
        held = scores.clip(-_TILT_REACH, _TILT_REACH)
        prior_sds = np.repeat(_PRIOR_SDS, [_N_SPLINES, n_covariates, n_covariates])
        precision = np.diag(prior_sds**-2)
        precision[:_N_SPLINES, :_N_SPLINES] += _ROUGHNESS_PENALTY * differences.T @ differences
        like_student = np.linalg.lstsq(splines, -4 * np.log1p(scores**2 / 6))[0]
        return cls(
            LatentClasses(
                centres,
                _OVERLAP * spacing,
                np.log(spacing),
                np.zeros((n_covariates, _N_NODES)),
                np.zeros(_N_NODES, dtype=bool),
            ),
            splines,
            np.array([held, (held**2 - 1) / 2]),
            precision,
            np.r_[like_student, np.zeros(2 * n_covariates)],
        )

    def with_outliers(self, log_odds: float) -> Self:
        """Return the family with a twin of outliers for each class. Their log odds come first."""
        flat, is_outlier = self.flat, np.repeat([False, True], len(self.basis))
        twice: dict[str, Any] = {name: np.tile(getattr(flat, name), 2) for name in _BY_CLASS}
        return type(self)(
            replace(flat, is_outlier=is_outlier, **twice),
            np.column_stack([is_outlier, np.tile(self.basis, (2, 1))]),
            np.tile(self.shapes, 2),
            linalg.block_diag(0, self.precision),
            np.r_[log_odds, self.start],
        )

    def member(self, coef: Array, outlier_variance: float) -> LatentClasses:
        """Return the classes that have these coefficients."""
        own, tilts = np.split(coef, [self.basis.shape[1]])
        return replace(
            self.flat,
            log_weights=self.flat.log_weights + self.basis @ own,
            tilts=tilts.reshape(len(self.shapes), -1).T @ self.shapes,
            outlier_variance=outlier_variance,
        )

    def sums(self, chances: Array, z: Array) -> Array:
        """Return each row's sum of the statistics times `chances`: (statistics, rows)."""
        own = self.basis.T @ chances.T
        if not len(z):
            return own
        return np.vstack([own, *(z * each for each in self.shapes @ chances.T)])

    def squares(self, chances: Array, z: Array, mass: Array) -> Array:
        """Return the sum over rows and classes of the statistics' products, times both weights."""
        own = self.basis.T * (mass @ chances) @ self.basis
        if not len(z):
            return own
        heavy, shapes = z * mass, self.shapes
        mixed = np.vstack([heavy @ chances * shape @ self.basis for shape in shapes])
        tilted = [[heavy * (chances @ (a * b)) @ z.T for a in shapes] for b in shapes]
        return np.block([[own, mixed.T], [mixed, np.block(tilted)]])


def _splines(knots: Array, x: Array) -> tuple[Array, Array]:
    """Return cubic B-splines at x, and third differences of their coefficients.

    These are divided differences, so that the smoothest law is the normal one.
    """
    steps = np.diff(knots)
    beyond = np.arange(1, 4)
    padded = np.r_[knots[0] - steps[0] * beyond[::-1], knots, knots[-1] + steps[-1] * beyond]
    splines = interpolate.BSpline(padded, np.eye(len(knots) + 2), 3)
    return splines(x), splines(knots[:-1] + steps / 2, nu=3) * steps[:, None] ** 3

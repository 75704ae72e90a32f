"""Regression calibration: each row's true x, and its powers, given the readings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np
from scipy import special

from .._errors.model import known, with_uncertain_shape
from .._errors.parametric import NormalLaw
from .._kernels.algebra import covariance_root, squared_norms
from .._model.rows import CovariateErrors, Rows
from .._model.sample import Sample
from .._typing import Array
from .distribution import LatentLaw, LawFit
from .posterior import POSTERIOR_BLOCK, widened


class TrueValues(NamedTuple):
    """Estimates of each row's x, in the user's units."""

    estimate: Array
    lower: Array
    upper: Array
    own_sd: Array
    shared: Array  # a root of the covariance that the error's own uncertainty adds: (rows, 3)


@dataclass(frozen=True)
class Calibrator:
    """A law of X, and how sure the error was that it was fitted with."""

    law: LatentLaw
    # A root of the covariance of three changes: the fraction by which the error's variance grows,
    # and the shift and the stretch of a validation study's line.
    error_root: Array
    # With noisy covariates: the law of each variable given the exact covariates alone, from x on;
    # and that of each covariate given also the others' means under those, as `law` is for x.
    alone: tuple[LatentLaw, ...] = ()
    of_covariates: tuple[LatentLaw, ...] = ()

    @classmethod
    def fit(cls, sample: Sample, relevance: Sequence[Array | None]) -> tuple[Calibrator, LawFit]:
        """Return it, and the fit of x's law. The `relevance` is that of each variable's rows."""
        moves = zip(sample.error.variations, sample.variations, strict=True)
        changes = [
            move.inverse_step
            * np.array([sample.error.growth(move), standard.shift, standard.stretch])
            for move, standard in moves
        ]
        root = sample.law_noise(np.reshape(changes, (-1, 3)))
        root = covariance_root(root.T @ root)
        if not sample.design.n_noisy:
            return cls((fit := LawFit.of(sample)).law, root), fit
        variables = [
            replace(rows, relevance=own)
            for rows, own in zip(_variables(sample.take()), relevance, strict=False)
        ]

        def fits(variables: Sequence[Rows]) -> list[LawFit]:
            steps = [sample.lattice, *np.zeros(len(variables) - 1)]
            return [
                LawFit.of_rows(rows, sample.n_readings, step=step)
                for rows, step in zip(variables, steps, strict=True)
            ]

        alone = tuple(fit.law for fit in fits(variables))
        fit, *others = fits(_given_the_others(variables, alone))
        return cls(fit.law, root, alone, tuple(other.law for other in others)), fit

    def means(self, sample: Sample, degree: int) -> tuple[Array, Array]:
        """Return those of X^k for k from 1 up, and of the noisy covariates, in the user's units."""
        raw, units = sample.raw, sample.units
        powers, v = np.empty((degree, len(sample))), raw.v.copy()
        for place, block in sample.numbered_blocks():
            rows, *covariates = self._variables(block)
            for k, (law, own) in enumerate(zip(self.of_covariates, covariates, strict=True)):
                v[k, place] += units.v_scale[k] * _shifts(law, own)
            for part, posterior in self.law.posteriors(rows):
                w, found = raw.w[place][part], powers[:, place][:, part]
                found[0] = w + units.w_scale * posterior.mean(posterior.shifts)
                if degree > 1:
                    means = posterior.powers(degree, w, units.w_scale)
                    for k in range(2, degree + 1):  # An exact reading comes back as it was.
                        found[k - 1] = w**k + posterior.mean(means[k] - w**k)
        return powers, v

    def _variables(self, rows: Rows) -> list[Rows]:
        return _given_the_others(_variables(rows), self.alone) if self.alone else [rows]

    def true_values(self, sample: Sample, confidence_level: float, any_shape: bool) -> TrueValues:
        """Return the posterior means, with intervals that leave out equal tails.

        With `any_shape`, they span the intervals of every alternative symmetric error.
        """
        parts = [
            self._true_values(self._variables(rows)[0], confidence_level, any_shape)
            for rows in sample.blocks(POSTERIOR_BLOCK)
        ]
        *from_reading, own_sd, shared = (
            sample.units.w_scale * np.concatenate(part) for part in zip(*parts, strict=True)
        )
        estimate, lower, upper = sample.raw.w + np.array(from_reading)
        return TrueValues(estimate, lower, upper, own_sd, shared)

    def _true_values(self, rows: Rows, confidence_level: float, any_shape: bool) -> TrueValues:
        """Return them in standard units, as distances from the readings."""
        posterior, tail = self.law.posterior(rows), (1 - confidence_level) / 2
        mean, variance = posterior.mean(posterior.shifts), posterior.x_variance
        alternatives = with_uncertain_shape(known(rows.law)).alternatives if any_shape else ()
        laws = [rows.law, *(alternative.law or rows.law for alternative in alternatives)]
        ends = [self.law.quantiles(replace(rows, law=law), np.r_[tail, 1 - tail]) for law in laws]
        lower, upper = np.min(ends, axis=0)[0], np.max(ends, axis=0)[1]

        # By Tweedie's formula the mean is the reading plus var U times the slope of the readings'
        # log density. So it moves in proportion to var U, and follows the trend by the shrinkage.
        shared = np.column_stack([mean, np.ones(len(rows)), rows.w + mean]) @ self.error_root
        error_variance = np.maximum(rows.law.variance_at(rows.w), 1e-300)
        shrinkage = np.clip(1 - variance / error_variance, 0, 1) * (variance > 0)
        from_trend = shrinkage**2 * squared_norms(self.law.trend.errors(rows))
        margin = -special.ndtri(tail) * np.sqrt(from_trend + np.sum(shared**2, axis=1))
        lower, upper = mean + widened(lower - mean, -margin), mean + widened(upper - mean, margin)
        return TrueValues(mean, lower, upper, np.sqrt(variance + from_trend), shared)


def _variables(rows: Rows) -> list[Rows]:
    """Return the rows, and then the same with each noisy covariate in the place of W."""
    variables, errors = [rows], cast(CovariateErrors, rows.v_covariance)
    for k, v in enumerate(rows.v):
        law = rows.v_laws.get(k) or NormalLaw(1.0).with_bars(np.sqrt(errors.variance(k).clip(0)))
        variables.append(replace(rows, w=v, law=law))
    return variables


def _given_the_others(variables: Sequence[Rows], alone: Sequence[LatentLaw]) -> list[Rows]:
    """Give each the others' means as covariates. Their errors are independent of its own."""
    means = np.array(
        [rows.w + _shifts(law, rows) for law, rows in zip(alone, variables, strict=True)]
    )
    return [
        replace(rows, z=np.vstack([rows.z, np.delete(means, k, 0)]))
        for k, rows in enumerate(variables)
    ]


def _shifts(law: LatentLaw, rows: Rows) -> Array:
    return np.concatenate([one.mean(one.shifts) for _, one in law.posteriors(rows)])

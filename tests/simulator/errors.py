"""Errors. Each reads the true values at t, with an error of about `sd` in the units of t."""

from functools import partial
from typing import NamedTuple

import numpy as np

import sklearn_eiv as eiv
from simulator.shapes import laplace, normal, skewed, uniform

POSITIVE = 2.6  # No t is this far from 0.


class Readings(NamedTuple):
    statement: eiv.ErrorStatement
    columns: list
    centre: float = 0.5
    scale: float = 1.0
    x_sd: np.ndarray | None = None
    xy_corr: np.ndarray | None = None
    standardised: np.ndarray | None = None  # each row's error over its sd, to correlate y's with


def sized(statement, shape, rng, t, sd, *, by="sd", unsure=False):
    size = {"sd": sd, "reliability": 1 / (1 + sd**2)}[by]
    se = 0.05 * sd if unsure else None
    stated = rng.normal(size, se) if unsure else size
    return Readings(statement(**{by: stated}, se=se), [0.5 + t + sd * shape(rng, len(t))])


def bars(statement, shape, rng, t, sd, *, correlated=False):
    x_sd, error = sd * rng.uniform(0.4, 1.5, len(t)), shape(rng, len(t))
    xy_corr = rng.uniform(0.2, 0.7, len(t)) if correlated else None
    columns = [0.5 + t + x_sd * error]
    return Readings(statement(), columns, x_sd=x_sd, xy_corr=xy_corr, standardised=error)


def replicated(law, shape, rng, t, sd):
    # A row has about two readings, so their mean has an error of about `sd`.
    columns = 0.5 + t + 1.3 * sd * shape(rng, (3, len(t)))
    columns[1:][rng.random((2, len(t))) < 0.4] = np.nan
    return Readings(eiv.ReplicateError(law), list(columns))


def replicated_by_level(rng, t, sd):
    x = POSITIVE + t
    columns = rng.normal(x, 1.3 * sd * x / np.hypot(POSITIVE, 1), (3, len(t)))
    columns[1:][rng.random((2, len(t))) < 0.4] = np.nan
    return Readings(eiv.ReplicateError(), list(columns), POSITIVE)


def bars_from_readings(rng, t, sd):
    x, cv = POSITIVE + t, sd / np.hypot(POSITIVE, 1)
    w = rng.normal(x, cv * x)
    return Readings(eiv.NormalError(), [w], POSITIVE, x_sd=cv * np.abs(w))


def sampled(rng, t, sd):
    samples = sd * skewed(rng, max(500, len(t) // 4))
    return Readings(eiv.SampledError(samples), [0.5 + t + sd * skewed(rng, len(t))])


def paired(rng, t, sd):
    def read(x):
        return 0.3 + 0.8 * (x + sd * normal(rng, len(x)))

    validated = 0.5 + uniform(rng, max(200, len(t) // 4))
    statement = eiv.PairedError(readings=read(validated), true_values=validated)
    return Readings(statement, [read(0.5 + t)])


def proportional(rng, t, sd):
    x, cv = POSITIVE + t, sd / np.hypot(POSITIVE, 1)
    return Readings(eiv.ProportionalError(cv=cv), [rng.normal(x, cv * x)], POSITIVE)


def count(rng, t, sd):
    scale = POSITIVE / sd**2  # A count's variance is its mean, so the scale sets the reliability.
    counts = rng.poisson(scale * (POSITIVE + t)).astype(float)
    return Readings(eiv.PoissonError(), [counts], scale * POSITIVE, scale)


def varying(rng, t, sd):
    def sd_at(x):
        return sd * (0.9 + 0.4 * np.tanh(x / 2))

    return Readings(eiv.VaryingError(sd_at), [rng.normal(0.5 + t, sd_at(0.5 + t))])


ERRORS = {
    "normal": partial(sized, eiv.NormalError, normal),
    "reliability": partial(sized, eiv.NormalError, normal, by="reliability"),
    "unsure size": partial(sized, eiv.NormalError, normal, unsure=True),
    "Laplace": partial(sized, eiv.LaplaceError, laplace),
    "symmetric": partial(sized, eiv.SymmetricError, uniform),
    "normal bars": partial(bars, eiv.NormalError, normal),
    "Laplace bars": partial(bars, eiv.LaplaceError, laplace),
    "correlated bars": partial(bars, eiv.NormalError, normal, correlated=True),
    "replicates": partial(replicated, "normal", normal),
    "Laplace replicates": partial(replicated, "laplace", laplace),
    "empirical replicates": partial(replicated, "empirical", uniform),
    "replicates by level": replicated_by_level,
    "bars from readings": bars_from_readings,
    "sampled": sampled,
    "paired": paired,
    "proportional": proportional,
    "count": count,
    "varying": varying,
}
FOLLOWING = ("proportional", "count", "varying")  # These follow the true value.

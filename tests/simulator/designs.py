"""Designs. Each lays out the rows before any is read."""

from functools import partial
from typing import NamedTuple

import numpy as np

from simulator.shapes import mixed, normal, uniform

N_STRATA = 12


class Plan(NamedTuple):
    t: np.ndarray
    noise: np.ndarray  # of variance 1, with the effects of clusters and strata
    keywords: dict
    dummies: tuple = ()
    selected: bool = False  # whether about a third of the rows are then kept, by their y


def independent(rng, n):
    return Plan(uniform(rng, n), normal(rng, n), {})


def counted(rng, n):
    # Copies of a row are not independent draws, so the truth is that they form a cluster.
    keywords = {"sample_weight": rng.integers(1, 4, n), "clusters": np.arange(n)}
    return independent(rng, n)._replace(keywords=keywords)


def clustered(rng, n):
    # A small sample has two clusters in each stratum, and a large one has about 40 rows in each.
    n_clusters = N_STRATA * max(2, n // (40 * N_STRATA))
    cluster = rng.integers(n_clusters, size=n)
    cluster[:n_clusters] = np.arange(n_clusters)  # None is empty.
    t = mixed(uniform(rng, n_clusters)[cluster], uniform(rng, n), 0.5)
    noise = mixed(normal(rng, n_clusters)[cluster], normal(rng, n), 0.5)
    return Plan(t, noise, {"clusters": cluster})


def stratified(rng, n, *, dummies=False):
    plan = clustered(rng, n)
    stratum = plan.keywords["clusters"] % N_STRATA
    plan.keywords["strata"] = stratum
    if dummies:
        return plan._replace(dummies=tuple(1.0 * (stratum == k) for k in range(1, N_STRATA)))
    # The levels are the same in every sample and average to 0, so they are part of the scatter.
    levels = np.arange(N_STRATA) - (N_STRATA - 1) / 2
    return plan._replace(noise=mixed(levels[stratum] / levels.std(), plan.noise, 0.4))


def surveyed(design, rng, n):
    return design(rng, 3 * n)._replace(selected=True)


DESIGNS = {
    "independent": independent,
    "counted rows": counted,
    "clusters": clustered,
    "strata": stratified,
    "strata with dummies": partial(stratified, dummies=True),
    "survey": partial(surveyed, independent),
    "stratified survey": partial(surveyed, stratified),
}


def select_on_y(rng, X, y, keywords):
    """Keep rows of high y more often, which biases any fit that ignores the weights."""
    chance = 1 / 3 + 0.2 * np.tanh((y - y.mean()) / y.std())
    kept = rng.random(len(y)) < chance
    if "clusters" in keywords:  # Every cluster keeps a row, or a stratum could be left with one.
        certain = np.unique(keywords["clusters"], return_index=True)[1]
        kept[certain], chance[certain] = True, 1
    keywords = {**keywords, "survey_weight": 1 / chance}
    return X[kept], y[kept], {name: value[kept] for name, value in keywords.items()}

"""The arguments that say how the rows were sampled: counts, weights, clusters and strata."""

from contextlib import suppress
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import linalg

from ..._kernels.algebra import total, weighted
from ..._model.sampling import Sampling
from ..._typing import Array
from .arrays import read_labels, read_scalar_or_vector, require


class Study(NamedTuple):
    """How the rows that count were sampled."""

    kept: Array | None  # the rows with a positive weight, if not all have one
    counts: Array | None
    survey: Array | None  # with a mean of 1
    cluster: Array | None
    sampling: Sampling
    reused_labels: int  # the number of distinct cluster labels, if any occurs in two strata


class Weights(NamedTuple):
    """Each row's count and survey weight, as the user gave them."""

    counts: Array | None
    survey: Array | None

    @classmethod
    def read(cls, sample_weight: Any, survey_weight: Any, n_rows: int) -> Self:
        """Read both arguments."""
        counts = _read_weights(sample_weight, "sample_weight", "counts rows and ", n_rows)
        if counts is not None:
            require(counts < 1e100, counts, "sample_weight counts rows and would overflow at 1e100")
        return cls(counts, _read_weights(survey_weight, "survey_weight", "", n_rows))

    @property
    def unused(self) -> Array | None:
        """Whether each row has no weight, if any has none. Such a row may hold anything."""
        zeros = [values == 0 for values in self if values is not None and not values.all()]
        return np.logical_or.reduce(zeros) if zeros else None


def read_study(w: Array, weights: Weights, clusters: Any, strata: Any, *, strict: bool) -> Study:
    """Read the design. If `strict`, it must allow a variance to be estimated."""
    counts, unused = weights.counts, weights.unused
    occurs: Any = slice(None) if counts is None or counts.all() else counts > 0
    counts = _take(counts, occurs)
    cluster_labels, stratum_labels = (
        None if values is None else read_labels(values, name, len(w))[occurs]
        for name, values in {"clusters": clusters, "strata": strata}.items()
    )
    cluster, stratum_of, reused_labels = _nested(cluster_labels, stratum_labels, counts, strict)
    repeats = None
    if cluster is not None and clusters is None:
        repeats = np.ones(len(cluster)) if counts is None else counts

    kept, survey = None, weights.survey
    if unused is not None:
        kept = np.flatnonzero(~unused)
        if not len(kept):
            raise ValueError("survey_weight is zero in every row that sample_weight keeps.")
        w, counts, survey = w[kept], _take(weights.counts, kept), _take(survey, kept)
        if cluster is not None and stratum_of is not None:
            cluster, stratum_of, repeats = _domain(cluster[~unused[occurs]], stratum_of, repeats)

    size = len(w) if counts is None else float(counts.sum())
    kish, n_occupied, within = None, 0, None
    if survey is not None:
        survey = survey / survey.max()
        survey *= size / total(survey, counts)
        kish = size**2 / float(total(survey**2, counts))
    if cluster is not None and clusters is not None:
        n_occupied = int(np.count_nonzero(np.bincount(cluster)))
        if strict and n_occupied == 1:
            raise ValueError(
                "survey_weight is zero outside one cluster. A variance needs two clusters or more."
            )
        if size > n_occupied:
            within = _root_sum_of_squares_within(w, cluster, counts) / (size - n_occupied) ** 0.5
    sampling = Sampling(size, stratum_of, repeats, kish, within, n_occupied)
    return Study(kept, counts, survey, cluster, sampling, reused_labels)


def _take(values: Array | None, index: Any) -> Array | None:
    return None if values is None else values[index]


def _domain(
    cluster: Array, stratum_of: Array, repeats: Array | None
) -> tuple[Array, Array, Array | None]:
    """Return the design less the strata that hold none of the subpopulation's rows.

    In any other stratum an empty cluster stays: that it came up empty is part of the variance.
    """
    stays = np.isin(stratum_of, stratum_of[cluster])
    return (np.cumsum(stays) - 1)[cluster], _numbered(stratum_of[stays]), _take(repeats, stays)


def _read_weights(values: Any, argument: str, meaning: str, n_rows: int) -> Array | None:
    if values is None:
        return None
    weights = read_scalar_or_vector(values, argument, n_rows)
    require(weights >= 0, weights, f"{argument} {meaning}must be non-negative")
    if not weights.any():
        raise ValueError(f"{argument} is zero in every row. Give some row a positive weight.")
    return weights


def _nested(
    clusters: Array | None, strata: Array | None, counts: Array | None, strict: bool
) -> tuple[Array | None, Array | None, int]:
    """Return each row's cluster, each cluster's stratum, and `Study.reused_labels`."""
    if strata is None:
        if clusters is None:
            return None, None, 0
        cluster = _numbered(clusters)
        if strict and not cluster.any():
            raise ValueError(
                f"clusters holds only the label {_shown(clusters[0])}. A variance needs two "
                "clusters or more."
            )
        return cluster, np.zeros(cluster.max() + 1, dtype=np.intp), 0
    stratum = _numbered(strata)
    cluster = label = np.arange(len(strata))
    if clusters is not None:
        label = _numbered(clusters)
        cluster = _numbered(label * (stratum.max() + 1) + stratum)
    stratum_of = np.empty(cluster.max() + 1, dtype=np.intp)
    stratum_of[cluster] = stratum
    lonely = np.bincount(stratum_of, counts if clusters is None else None) <= 1
    if strict and lonely.any():
        raise ValueError(
            f"Stratum {_shown(strata[np.argmax(lonely[stratum])])} has only one "
            f"{'row' if clusters is None else 'cluster'}, so its variance cannot be estimated. "
            "Merge it with a similar stratum."
        )
    n_labels = int(label.max()) + 1
    return cluster, stratum_of, n_labels if n_labels < len(stratum_of) else 0


def _numbered(labels: Array) -> Array:
    """Return a number from 0 up for each distinct label."""
    if labels.dtype == object:
        distinct = list(dict.fromkeys(labels))
        with suppress(TypeError):  # As NumPy would: a seed's draws go to the clusters by number.
            distinct = sorted(distinct)
        numbers = {label: k for k, label in enumerate(distinct)}
        return np.array([numbers[label] for label in labels])
    if labels.dtype.kind in "iu" and int(labels.max()) - int(labels.min()) < 4 * len(labels):
        offsets = np.subtract(labels, labels.min(), dtype=np.int64, casting="unsafe")  # No sort.
        return (np.cumsum(np.bincount(offsets) > 0) - 1)[offsets]
    return np.unique(labels, return_inverse=True)[1]


def _root_sum_of_squares_within(w: Array, cluster: Array, counts: Array | None) -> float:
    sums, sizes = np.bincount(cluster, weighted(w, counts)), np.bincount(cluster, counts)
    deviations = w - (sums / np.where(sizes > 0, sizes, 1))[cluster]
    return float(linalg.norm(deviations if counts is None else deviations * np.sqrt(counts)))


def _shown(label: Any) -> str:
    return repr(label.item() if isinstance(label, np.generic) else label)

"""Where random signs on the scores fall short, and what makes up for it."""

from collections.abc import Iterator

import numpy as np

from ..._estimation.fourier.conditions import PILOT_SCALE
from ..._kernels.algebra import total, weighted
from ..._model.sample import Sample
from ..._typing import Array
from ..._warnings import Doubt
from .evidence import Evidence

# On a cubic with Laplace error, whose kurtosis is 6, the multiplier's level is twice the nominal
# at 2,000 rows. These are the error's kurtosis, its fraction of var W, and the rows that cure it.
_HEAVY_TAILS, _NOTABLE_ERROR, _ENOUGH_FOR_TAILS = 4, 0.03, 20_000


def missing_intercept(sample: Sample, evidence: Evidence) -> Array:
    """Return further parts to flip: each cluster's share of what an intercept would explain.

    With no intercept, the test also asks whether it is zero. Beside dummies a few clusters decide
    that, and centring them in their stratum spreads their evidence over all. This gives it back.
    """
    conditions, mean = evidence.conditions, evidence.totals.mean
    is_centred = sample.sampling.n_clusters and np.any(np.asarray(sample.sampling.strata))
    if sample.design.origin is None or not sample.design.n_exact or not is_centred:
        return np.empty((0, len(mean)))
    constant = sum(total(by_y, rows.counts) for rows, by_y in conditions.instruments())
    root = np.sqrt(conditions.weights(PILOT_SCALE))
    terms = np.column_stack([evidence.jacobian, constant / sample.size])
    explained = terms[:, -1] * np.linalg.lstsq(root[:, None] * terms, root * mean)[0][-1]

    left = 1 - sample.projection.fitted(np.ones(len(sample)))
    shares = np.bincount(np.asarray(sample.raw.cluster), weighted(left**2, sample.raw.mass))
    shares = shares / shares.sum()
    # The signs already hold what equal shares would add.
    unevenness = max(1 - 1 / (sample.sampling.n_clusters * float(shares @ shares)), 0)
    return np.outer(shares * np.sqrt(unevenness), explained)


def has_heavy_scores(sample: Sample) -> bool:
    """Return whether the scores' tails are too heavy for their normal limit, or for signs."""
    if sample.design.degree < 3 or len(sample) >= _ENOUGH_FOR_TAILS:
        return False
    return sample.error_kurtosis > _HEAVY_TAILS and sample.error_variance > _NOTABLE_ERROR


def doubts_of_rejection(sample: Sample) -> Iterator[Doubt]:
    """Doubt a rejection under heavy tails, unless the bootstrap could have served instead."""
    if not sample.is_simple and has_heavy_scores(sample):
        yield Doubt(
            f"At degree {sample.design.degree}, with an error whose tails are heavy, the "
            "multiplier test rejects true models several times too often in a sample of this "
            "size. Trust only a p-value far under 0.05, or test a lower degree."
        )

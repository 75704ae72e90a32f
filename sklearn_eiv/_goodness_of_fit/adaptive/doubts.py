"""Where the multiplier test is known to reject too often."""

from collections.abc import Iterator

import numpy as np

from ..._kernels.algebra import weighted
from ..._model.sample import Sample
from ..._warnings import Doubt
from ..protocol import FEWEST_DEGREES

# On a cubic with Laplace error, whose kurtosis is 6, the multiplier's level is twice the nominal
# at 2,000 rows. These are the error's kurtosis, its fraction of var W, and the rows that cure it.
_HEAVY_TAILS, _NOTABLE_ERROR, _ENOUGH_FOR_TAILS = 4, 0.03, 20_000


def multiplier_doubts(sample: Sample) -> Iterator[Doubt]:
    """Yield a doubt for each cause that the sample has, unless the bootstrap could serve it."""
    if sample.is_simple:
        return
    heavy = sample.error_kurtosis > _HEAVY_TAILS and sample.error_variance > _NOTABLE_ERROR
    if heavy and sample.design.degree >= 3 and len(sample) < _ENOUGH_FOR_TAILS:
        yield Doubt(
            f"At degree {sample.design.degree}, with an error whose tails are heavy, the "
            "multiplier test rejects true models several times too often in a sample of this "
            "size. Trust only a p-value far under 0.05, or test a lower degree."
        )
    if _clusters_behind_the_intercept(sample) < FEWEST_DEGREES:
        yield Doubt(
            "With fit_intercept=False the test also asks whether the intercept is zero. Beside "
            "these covariates only a few clusters can tell, so it rejects true models too often. "
            "Use fit_intercept=True."
        )


def _clusters_behind_the_intercept(sample: Sample) -> float:
    """Return how many clusters, in effect, a missing intercept would rest on."""
    if sample.design.origin is None or not sample.design.n_exact or not sample.sampling.n_clusters:
        return np.inf
    left = 1 - sample.projection.fitted(np.ones(len(sample)))
    shares = np.bincount(np.asarray(sample.raw.cluster), weighted(left**2, sample.raw.mass))
    return float(shares.sum() ** 2 / (shares @ shares))

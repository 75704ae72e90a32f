"""The estimator that minimises T(β) (paper, section 2.2), and its sandwich."""

from dataclasses import replace

import numpy as np

from .fourier import FourierConditions
from .moments import MomentFit
from .sample import Sample

# The sd of the weight w, in units of 1 / sd X.
_SCALE = 1.3
# Conditions are weighted by their inverse covariance, plus a ridge of this many over n times
# its trace: in a small sample that is the paper's fixed w, and in a large one the best weight.
_RIDGE = 10


def fit_fourier(sample: Sample, degree: int, start: MomentFit) -> MomentFit:
    """Return `start` with the coefficients and the covariance of this estimator."""
    builder = FourierConditions(sample, degree)
    first, mean, slope, covariance, _ = builder.of_sample(sample)
    root = np.sqrt(builder.weights(_SCALE))
    values, vectors = np.linalg.eigh(covariance * root * root[:, None])
    values = np.maximum(values, 0) + _RIDGE * max(values.sum(), 1e-300) / sample.size
    whitening = (vectors / np.sqrt(values / values[-1])).T * root
    design = whitening @ slope
    norms = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    gain = np.linalg.pinv(design / norms) / norms[:, None] @ whitening
    # The conditions are linear in β, so one step from the first estimate reaches the minimum.
    return replace(
        start, coef=first + gain @ mean, covariance=gain @ covariance @ gain.T, correction=1.0
    )

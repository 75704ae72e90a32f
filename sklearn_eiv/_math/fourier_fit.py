"""The estimator that minimises T(β) (paper, section 2.2), and its sandwich."""

from dataclasses import replace

import numpy as np

from .fourier import FourierConditions
from .moments import MomentFit
from .sample import Sample

SCALE = 2.0
RIDGE = 10.0


def fit_fourier(sample: Sample, degree: int, start: MomentFit) -> MomentFit:
    """Return `start` with the coefficients and the covariance of this estimator."""
    builder = FourierConditions(sample, degree)
    conditions = builder.of_sample(sample)
    covariance = conditions.covariance
    root = np.sqrt(builder.weights(SCALE))
    scaled = covariance * root * root[:, None]
    values, vectors = np.linalg.eigh(scaled)
    values = np.maximum(values, 0) + RIDGE * max(values.sum(), 1e-300) / sample.size
    whitening = (vectors / np.sqrt(values / values[-1])).T * root
    gain = np.linalg.pinv(whitening @ conditions.slope) @ whitening
    coef = conditions.coef + gain @ conditions.mean
    return replace(start, coef=coef, covariance=gain @ covariance @ gain.T, correction=1.0)

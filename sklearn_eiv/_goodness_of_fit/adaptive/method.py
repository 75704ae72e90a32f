"""The two calibrations of the studentised statistic: a bootstrap, and multipliers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._estimation.fit import Fit
from ..._estimation.fourier.conditions import MOST_INTERACTIONS
from ..._kernels.algebra import covariance_root
from ..._model.rows import Rows
from ..._model.support import STUDY_DESIGN, Feature, Support
from ..._typing import Array
from ..protocol import USE_AUTO, Calibration
from ..resamplers import Bootstrap, Multiplier, resample_template
from .evidence import Evidence, ShrunkenStatistic
from .null_model import fit_null_model
from .resampled import Resampled, ResampledConditions
from .signs import doubts_of_rejection, missing_intercept

# A resample has at most this many rows. The statistic is studentised, so its law changes little
# beyond them, and towards the cautious side: the scores' tails matter less in a larger sample.
MOST_ROWS = 10_000
# Past this many independent parts, their sum is normal whatever their signs.
_MOST_FLIPPED = 20_000
# In sds of Y: noise whose summed squares still fit in single precision.
_SINGLE_RANGE = 1e10


class AdaptiveTest:
    """A bootstrap about the fitted curve."""

    name, null_fit = "adaptive", None
    support = Support(
        "method='adaptive'",
        dict.fromkeys((Feature.NOISY_COVARIATES, *STUDY_DESIGN), USE_AUTO),
        MOST_INTERACTIONS,
    )

    def calibrate(self, fit: Fit, rng: np.random.Generator) -> Calibration:
        sample = some = fit.sample
        evidence = Evidence(sample)
        if len(sample) > MOST_ROWS:
            some = sample.subset(np.sort(rng.choice(len(sample), MOST_ROWS, replace=False)))
        template = resample_template(some.take())
        null_model, noise = fit_null_model(
            template, sample.design, fit.unshrunk.coef, sample.scatter, rng
        )
        loses_digits = evidence.needs_double_precision or evidence.shrinkage is not None
        statistic = _ResampledStatistic(
            ResampledConditions(some, evidence.conditions.frequencies),
            evidence.of_means,
            sample.law_noise(evidence.changes),
            len(some) / len(sample),
            sample.design.degree,
            np.float64 if loses_digits or null_model.sd.max() > _SINGLE_RANGE else np.float32,
        )
        return Calibration(evidence.observed, Bootstrap(template, null_model, noise, statistic), {})


class MultiplierTest:
    """Random multipliers on the scores: signs on clusters, and else their normal limit."""

    name, null_fit = "multiplier", None
    support = Support("method='multiplier'", {Feature.SCATTER: USE_AUTO}, MOST_INTERACTIONS)

    def calibrate(self, fit: Fit, rng: np.random.Generator) -> Calibration:
        sample = fit.sample
        flips = not sample.is_simple and sample.sampling.n_units <= _MOST_FLIPPED
        evidence = Evidence(sample, keep_rows=flips)
        if flips:
            n_own = len(sample.error.from_rows)
            flipped, normal = (
                evidence.totals.units(evidence.changes[:n_own]).T,
                evidence.changes[n_own:],
            )
            flipped = np.vstack([flipped, missing_intercept(sample, evidence)])
        else:
            mean = evidence.totals.mean
            normal = covariance_root(
                evidence.covariance - np.outer(mean, mean) / sample.sampling.n_units
            )
            flipped = normal[:0]
        resampler = Multiplier(flipped, normal, evidence.of_means)
        return Calibration(
            evidence.observed, resampler, {}, if_rejected=[*doubts_of_rejection(sample)]
        )


@dataclass(frozen=True)
class _ResampledStatistic:
    """The statistic of resamples that have a `fraction` of the sample's rows."""

    conditions: ResampledConditions
    observed: ShrunkenStatistic
    law_noise: Array  # a root of the covariance that the error's own uncertainty adds
    fraction: float
    degree: int
    dtype: Any

    overhead = 64

    def of_resamples(self, chunks: Sequence[Rows], rng: np.random.Generator) -> Array:
        noise, shrinkage = self.law_noise, self.observed.shrinkage
        mean, jacobian, covariance, variance = self.conditions.at_pilots(
            chunks, self.dtype, shrinkage is not None
        )
        mean, covariance = mean * np.sqrt(self.fraction), covariance * self.fraction
        variance = variance * self.fraction
        if len(noise):
            leading = noise[:, : covariance.shape[-1]]
            mean += rng.standard_normal((len(mean), len(noise))) @ noise
            covariance += leading.T @ leading
            variance += np.sum(noise**2, axis=0)
        if shrinkage is not None:
            mean, jacobian = mean @ shrinkage.T, shrinkage @ jacobian
            covariance = shrinkage @ covariance @ shrinkage.T
            variance = covariance.diagonal(axis1=1, axis2=2)
        resampled = Resampled(mean, jacobian, covariance, variance)
        return self.observed.statistic.of_resampled(resampled, self.degree)

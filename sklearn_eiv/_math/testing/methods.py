"""The three methods of the test, each an arrangement of the shared parts."""

from typing import Any, NamedTuple

import numpy as np

from ..._typing import Array
from ..arrays import covariance_root
from ..bands import curve_values
from ..sample import Sample
from .deconvolved_truth import deconvolved_truth
from .fitted_truth import fit_truth
from .paper_statistic import PaperStatistic
from .resamplers import Bootstrap, Multiplier, Resampler, resample_template
from .scaled_statistic import ScaledStatistic
from .wild import noise_moments, wild_law

_EXACT_FIT = "the polynomial fits Y exactly, so there is no noise to judge a misfit by"


class Untestable(Exception):
    """The data leave nothing to test. The message says why."""


class Calibration(NamedTuple):
    """The observed statistic, and the means to simulate it under the null."""

    statistic: float
    resampler: Resampler
    settings: dict[str, Any]
    unit: float = 1.0  # of the statistic, for the user


def multiplier_threshold(degree: int) -> int:
    """Return the number of rows from which "auto" uses the multiplier.

    The multiplier trusts the central limit theorem for terms that hold U to the power
    `degree`, so each degree needs several times the rows. The study behind these figures is
    ``benchmarks/switch.py``.
    """
    return int(10_000 * 4 ** max(degree - 1, 0))


def hall_ma(
    sample: Sample,
    coef: Array,
    degree: int,
    rng: np.random.Generator,
    *,
    bandwidth: float | None,
    support: tuple[float, float] | None,
    residuals: str,
    weight_scale: float,
) -> Calibration:
    """Arrange step (a) of the paper's section 2.5, about the estimate `coef` of equation (4)."""
    rows = sample.take()
    template = resample_template(rows)
    misses = rows.y - curve_values(rows.w, rows.z, coef)
    unexplained = np.mean(misses**2)
    if unexplained < 1e-24:
        raise Untestable(_EXACT_FIT)
    if sample.error_variance == 0:  # The same moments, without the cancellation in (10).
        moments = np.mean(misses[:, None] ** np.arange(5), axis=0)
    else:
        moments = noise_moments(rows, coef, degree)
    law_used, noise_sd, noise = wild_law(residuals, moments, floor=0.01 * min(unexplained, 1))
    truth, bandwidth = deconvolved_truth(rows, coef, noise_sd, bandwidth, support)
    margin = 2 * np.sqrt(sample.error_variance)
    span = max(rows.w.max(), truth.support[1] + margin) - min(
        rows.w.min(), truth.support[0] - margin
    )
    statistic = PaperStatistic(sample, template, coef, degree, weight_scale / sample.x_sd, span)
    bootstrap = Bootstrap(template, truth, noise, statistic)
    statistic.refine(bootstrap.draw(rng, 8))
    settings = {"bandwidth": bandwidth, "support": truth.support, "residuals": law_used}
    return Calibration(statistic.observed, bootstrap, settings)


def adaptive(sample: Sample, coef: Array, degree: int, rng: np.random.Generator) -> Calibration:
    """Arrange the bootstrap of the studentised statistic about the fitted curve `coef`."""
    template = resample_template(sample.take())
    statistic = _checked(ScaledStatistic(sample, template, degree))
    truth, noise = fit_truth(template, coef, degree, rng)
    return Calibration(statistic.observed, Bootstrap(template, truth, noise, statistic), {})


def multiplier(sample: Sample, degree: int) -> Calibration:
    """Arrange the normal approximation to the same statistic."""
    statistic = _checked(ScaledStatistic(sample, sample.head, degree))
    root = covariance_root(statistic.centred_covariance)
    return Calibration(statistic.observed, Multiplier(root, statistic.of_means), {})


def _checked(statistic: ScaledStatistic) -> ScaledStatistic:
    if not statistic.unfitted_share > 1e-12:
        raise Untestable(
            "the fit leaves nothing but rounding error to test. Lower the degree, and look for "
            "outlying values of W"
        )
    if statistic.noise_share < 1e-26:
        raise Untestable(_EXACT_FIT)
    return statistic

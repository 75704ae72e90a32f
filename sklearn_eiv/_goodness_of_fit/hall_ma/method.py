"""Step (a) of the paper's section 2.5: the statistic, and the laws of X and ε."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from ..._errors.base import AdditiveLaw
from ..._estimation.fit import Fit
from ..._estimation.protocol import Options
from ..._model.rows import Rows
from ..._model.sample import Sample
from ..._model.support import Feature, Support, Trait
from ..._warnings import Doubt
from ..protocol import EXACT_FIT, USE_AUTO, Calibration, Untestable
from ..resamplers import Bootstrap, resample_template
from .null_model import PaperModel, Remainder, deconvolved, moment_matched, without_trend
from .statistic import PaperStatistic
from .wild import noise_moments, wild_law

# The estimate of var ε can be negative. Its floor, over the mean squared residual.
_LEAST_NOISE = 0.01
_PILOT_RESAMPLES = 8
_COARSE = Doubt(
    "The resamples could not be binned finely enough, so the p-value is rough. Look for "
    "outlying values of W, lower the degree, or use method='auto'."
)


@dataclass(frozen=True)
class PaperTest:
    """The bootstrap about equation (4), with the options of `HallMaBootstrap`."""

    bandwidth: float | None = None
    x_range: tuple[float, float] | None = None
    residuals: str = "auto"
    weight_scale: float = 1.0
    x_law: str = "deconvolved"

    name = "hall-ma"
    null_fit = Options(stabilize=False)
    support = Support(
        "method='hall-ma'",
        dict.fromkeys(
            (Trait.UNSURE_SIZE, Trait.UNSURE_SHAPE, Trait.DEPENDS_ON_X, *Feature), USE_AUTO
        ),
        most_covariates=1000,  # Each is binned in every resample.
    )

    def calibrate(self, fit: Fit, rng: np.random.Generator) -> Calibration:
        sample, coef, rows = fit.sample, fit.estimate.coef, fit.sample.take()
        design, units = sample.design, sample.units
        misses = rows.y - coef @ design.row(rows)
        unexplained = float(np.mean(misses**2))
        if unexplained < 1e-24:
            raise Untestable(EXACT_FIT)
        if sample.is_exact:  # The same moments, without the cancellation in (10).
            moments = np.mean(misses[:, None] ** np.arange(5), axis=0)
        else:
            moments = noise_moments(rows, coef, design.degree)
        wild, noise_sd, noise = wild_law(
            self.residuals, moments, _LEAST_NOISE * min(unexplained, 1)
        )

        detrended, trend = without_trend(rows)
        remainder = self._remainder(sample, detrended)
        low, high = remainder.support[0] + trend.min(), remainder.support[1] + trend.max()
        support = units.standard_interval(self.x_range) if self.x_range else (low, high)
        curve, offset = design.curve(coef, rows), design.offset(coef, rows)
        model = PaperModel(
            remainder.draw, trend if len(rows.z) else None, support, curve, offset, noise_sd
        )

        margin = 2 * np.sqrt(sample.error_variance)
        span = max(rows.w.max(), support[1] + margin) - min(rows.w.min(), support[0] - margin)
        statistic = PaperStatistic(
            sample, fit.solution.linearisation, self.weight_scale / sample.x_sd, span
        )
        bootstrap = Bootstrap(resample_template(rows), model, noise, statistic)
        settled = statistic.refine(bootstrap.draw(rng, _PILOT_RESAMPLES))

        settings = dict(remainder.settings)
        if "bandwidth" in settings:
            settings["bandwidth"] = self.bandwidth or settings["bandwidth"] * units.w_scale
        settings["support"] = self.x_range or tuple(units.user_w(np.array(support)).tolist())
        settings["residuals"] = wild
        doubts = [*remainder.doubts, *([] if settled else [_COARSE])]
        unit = units.y_scale * units.y_scale
        return Calibration(statistic.observed, bootstrap, settings, unit, doubts=doubts)

    def _remainder(self, sample: Sample, rows: Rows) -> Remainder:
        matched = moment_matched(rows, sample.design.degree) if self.x_law == "moments" else None
        support = self.x_range and sample.units.standard_interval(self.x_range)
        return matched or deconvolved(
            rows.w,
            cast(AdditiveLaw, rows.law),
            self.bandwidth and self.bandwidth / sample.units.w_scale,
            support,
            None if len(rows.z) else support,
        )

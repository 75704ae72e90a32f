"""The options of the paper's own bootstrap."""

from dataclasses import dataclass

import numpy as np

from .._intake.parameters import check_bandwidth, check_option, check_positive, check_support
from .._math.sample import Sample
from .._math.testing.methods import Calibration, hall_ma
from .._math.testing.wild import WILD_LAWS
from .._typing import Array


@dataclass(frozen=True, kw_only=True)
class HallMaBootstrap:
    """The test of Hall and Ma (2007) to the letter, as a `method` for `PolynomialFitTest`.

    It uses equation (4) unstabilised, and takes var ε to be constant. It accepts covariates,
    and refuses per-row error bars.

    Parameters
    ----------
    bandwidth : float or "auto", default="auto"
        The h of the deconvolution, in the units of W. "auto" is the rule of section 3.1,
        extended to every error law.
    support : (float, float), optional
        The interval (c₁, c₂) that holds X, in the units of W. By default, the range of W,
        shrunk until the estimated law of X has the estimated variance of X.
    residuals : {"auto", "normal", "skewed", "three-point", "t"}, default="auto"
        The law that ε is drawn from, matched to the moments of equation (10). "skewed" has two
        points and matches three moments; "three-point" and "t" match the second and the
        fourth; "auto" is "three-point". Where the estimated moments rule a law out the normal
        is used, and the result's `settings` say so.
    weight_scale : float, default=1.0
        The weight w is the normal density with sd `weight_scale` over the sd of X. Larger
        values look at finer structure.

    Examples
    --------
    >>> from sklearn_eiv import HallMaBootstrap, NormalError, PolynomialFitTest, make_eiv_regression
    >>> X, y = make_eiv_regression(100, coef=(1, 1), x_sd=1, random_state=0)
    >>> method = HallMaBootstrap(bandwidth=5, support=(-3, 4))
    >>> PolynomialFitTest(1, NormalError(sd=1), method=method, random_state=0).test(X, y).method
    'hall-ma'
    """

    bandwidth: float | str = "auto"
    support: tuple[float, float] | None = None
    residuals: str = "auto"
    weight_scale: float = 1.0

    def __post_init__(self) -> None:
        check_bandwidth(self.bandwidth)
        object.__setattr__(self, "support", check_support(self.support))
        check_option("residuals", self.residuals, WILD_LAWS)
        check_positive("weight_scale", self.weight_scale)

    def _calibrate(
        self, sample: Sample, coef: Array, degree: int, rng: np.random.Generator
    ) -> Calibration:
        """Return the calibration, with its settings and the unit of S in the user's units."""
        units, bandwidth = sample.units, check_bandwidth(self.bandwidth)
        calibration = hall_ma(
            sample,
            coef,
            degree,
            rng,
            bandwidth=bandwidth and bandwidth / units.w_scale,
            support=units.standard_interval(self.support),
            residuals=self.residuals,
            weight_scale=self.weight_scale,
        )
        used = calibration.settings
        used["bandwidth"] = bandwidth or used["bandwidth"] * units.w_scale
        used["support"] = self.support or tuple(units.user_w(np.array(used["support"])).tolist())
        return calibration._replace(unit=units.y_scale * units.y_scale)

"""The options of the paper's own bootstrap."""

from dataclasses import dataclass

from .._goodness_of_fit.hall_ma.method import PaperTest
from .._goodness_of_fit.hall_ma.wild import WILD_LAWS
from .._intake.reading.parameters import (
    check_bandwidth,
    check_option,
    check_positive,
    check_support,
)
from .._intake.statements.base import Parameters


@dataclass(frozen=True, kw_only=True)
class HallMaBootstrap(Parameters):
    """The test of Hall and Ma (2007) to the letter, as a `method` for `PolynomialFitTest`.

    It uses equation (4) unstabilised, and takes var ε to be constant. It accepts exact
    covariates, and refuses by name what the paper's model does not have.

    Parameters
    ----------
    bandwidth : float or "auto", default="auto"
        The h of the deconvolution, in the units of W. "auto" is the rule of section 3.1,
        extended to every error distribution.
    support : (float, float), optional
        The interval (c₁, c₂) that holds X, in the units of W. By default, the range of W,
        shrunk until the estimated distribution of X has the estimated variance of X.
    residuals : {"auto", "normal", "skewed", "three-point", "t"}, default="auto"
        The distribution that ε is drawn from, matched to the moments of equation (10). "skewed" has
        two points and matches three moments; "three-point" and "t" match the second and the fourth;
        "auto" is "three-point". Where the estimated moments rule a distribution out the normal is
        used, and the result's `settings` say so.
    weight_scale : float, default=1.0
        The weight w is the normal density with sd `weight_scale` over the sd of X. Larger
        values look at finer structure.
    x_law : {"deconvolved", "moments"}, default="deconvolved"
        The distribution that X is drawn from: the estimate of section 2.3, or one that matches 4p
        moments of X, as section 2.4 allows. That one takes no `bandwidth` or `support`. Where the
        estimated moments are impossible it matches fewer, or gives way to the first, and the
        result's `settings` say so.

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
    x_law: str = "deconvolved"

    def __post_init__(self) -> None:
        check_bandwidth(self.bandwidth)
        self._assign(support=check_support(self.support))
        check_option("residuals", self.residuals, WILD_LAWS)
        check_positive("weight_scale", self.weight_scale)
        check_option("x_law", self.x_law, ("deconvolved", "moments"))
        if self.x_law == "moments" and (self.bandwidth != "auto" or self.support):
            raise ValueError(
                "x_law='moments' uses no bandwidth or support. Leave them out, or use "
                "x_law='deconvolved'."
            )


def paper_test(options: HallMaBootstrap) -> PaperTest:
    """Return the method that these options describe."""
    bandwidth = check_bandwidth(options.bandwidth)
    return PaperTest(
        bandwidth, options.support, options.residuals, options.weight_scale, options.x_law
    )

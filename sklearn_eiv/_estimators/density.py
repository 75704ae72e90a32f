"""The estimator of the law of X."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._diagnostics.data import diagnose_density
from .._diagnostics.support import require_support
from .._input.parameters import check_bandwidth, check_integer, check_support, seed_sequence
from .._input.per_row import NO_RESPONSE, OF_X, Data, RowArguments
from .._input.points import read_values
from .._input.read import Model
from .._input.samples import read_sample
from .._input.statements import ErrorStatement
from .._latent.deconvolution import LawOfX, estimate_law_of_x
from .._model.design import Units
from .._model.support import Support, Trait
from .._typing import Array, Seed
from .._warnings import warn_of
from .base import StoredEstimator

SUPPORT = Support(
    "DeconvolutionDensity",
    {
        Trait.UNSURE_SIZE: "It has no intervals for that to enter. Leave se out.",
        Trait.UNSURE_SHAPE: "It needs the error's shape. Compare NormalError with LaplaceError.",
        Trait.DEPENDS_ON_X: "Work in logs or square roots, where the error has one size.",
    },
)


class DeconvolutionDensity(StoredEstimator):
    """The distribution of the true X, estimated from readings W = X + U.

    This is the deconvolution kernel estimate of Hall and Ma (2007), section 2.3, with their
    kernel (11). The raw density can dip below zero: `pdf` cuts it off there, and `cdf` is the
    running maximum of its integral, rescaled to the support (equation 8).

    Parameters
    ----------
    error : ErrorStatement, optional
        The distribution of U, which must be known in full and not depend on X.
        It may be left out if `x_sd` is passed with the data.
    noisy_feature : int, str or list of these, optional
        As for `EIVPolynomialRegressor`. Other columns are ignored.
    bandwidth : float or "auto", default="auto"
        In the units of W; the kernel's sd is √6 times this. "auto" minimises the estimated
        error of the distribution function, as in section 3.1, so the density may look rough.
    support : (float, float), optional
        An interval known to hold X. By default, one wide enough to cut nothing off.
    from_columns : dict, optional
        As for `EIVPolynomialRegressor`, with the arguments that `fit` takes here.

    Attributes
    ----------
    bandwidth_ : float
        The bandwidth that was used.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had names that are all strings.

    Examples
    --------
    >>> from sklearn_eiv import DeconvolutionDensity, NormalError, make_eiv_regression
    >>> X, _ = make_eiv_regression(5000, x_sd=0.5, x_range=(-3, 4), random_state=0)
    >>> DeconvolutionDensity(NormalError(sd=0.5)).fit(X).cdf([0.5]).round(1)
    array([0.5])
    """

    __metadata_request__fit: ClassVar = dict.fromkeys(OF_X, True)

    _law: LawOfX
    _units: Units
    _x_unit: str | None

    def __init__(
        self,
        error: ErrorStatement | None = None,
        *,
        noisy_feature: int | str | Sequence[int | str] | None = None,
        bandwidth: float | str = "auto",
        support: tuple[float, float] | None = None,
        from_columns: Mapping[str, Any] | None = None,
    ) -> None:
        self.error = error
        self.noisy_feature = noisy_feature
        self.bandwidth = bandwidth
        self.support = support
        self.from_columns = from_columns

    def fit(
        self,
        X: ArrayLike,
        y: None = None,
        *,
        x_sd: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        survey_weight: ArrayLike | None = None,
    ) -> Self:
        """Estimate the distribution of X.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The readings.
        y : None
            Ignored.
        x_sd : float or array-like of shape (n_samples,), optional
            The sd of each row's error. Rows with smaller errors count for more at high
            frequencies, so the bars should not depend on X.
        sample_weight : array-like of shape (n_samples,), optional
            How many times each row occurs.
        survey_weight : array-like of shape (n_samples,), optional
            Sampling weights, whose scale does not matter. The distribution is then the
            population's.

        Returns
        -------
        self
            The fitted estimator.
        """
        stated, support = check_bandwidth(self.bandwidth), check_support(self.support)
        model = Model.of(self, has_covariates=False, by_level=False)
        rows = RowArguments(x_sd, sample_weight=sample_weight, survey_weight=survey_weight)
        intake = read_sample(model, Data(X, NO_RESPONSE, rows, takes=OF_X))
        require_support(SUPPORT, intake)
        sample, units = intake.sample, intake.sample.units
        law, bandwidth, diagnostics = estimate_law_of_x(
            sample.take(),
            sample.n_readings,
            sample.true_x_sd,
            stated and stated / units.w_scale,
            support and units.standard_interval(support),
        )
        warn_of([*diagnose_density(intake), *diagnostics])
        fitted = {"_law": law, "_units": units, "_x_unit": intake.schema.layout.x_unit}
        self._replace_fit(
            intake.schema, fitted | {"bandwidth_": stated or bandwidth * units.w_scale}
        )
        return self

    def pdf(self, x: ArrayLike) -> Array:
        """Evaluate the density.

        Parameters
        ----------
        x : array-like
            True values. A single column counts as a vector.

        Returns
        -------
        ndarray
            The density at each. Where it was cut off at zero, it integrates to a little over 1.
        """
        values = np.interp(self._standard(x), self._law.grid, self._law.pdf, left=0, right=0)
        return values / self._units.w_scale

    def cdf(self, x: ArrayLike) -> Array:
        """Evaluate the distribution function.

        Parameters
        ----------
        x : array-like
            True values. A single column counts as a vector.

        Returns
        -------
        ndarray
            The probability that X is at most each.
        """
        return np.interp(self._standard(x), self._law.grid, self._law.cdf)

    def sample(self, n_samples: int = 1, random_state: Seed = None) -> Array:
        """Draw from the distribution that `cdf` gives.

        Parameters
        ----------
        n_samples : int, default=1
            How many values to draw.
        random_state : int, numpy.random.Generator or numpy.random.RandomState, optional
            An integer makes the draws repeat.

        Returns
        -------
        ndarray of shape (n_samples, 1)
            A column, as from scikit-learn's `KernelDensity`.
        """
        check_is_fitted(self)
        rng = np.random.default_rng(seed_sequence(random_state))
        probabilities = rng.random((check_integer("n_samples", n_samples, 0), 1))
        return self._units.user_w(self._law.quantiles(probabilities))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_law")

    def _standard(self, x: ArrayLike) -> Array:
        check_is_fitted(self)
        return self._units.standard_w(read_values(x, "x", self._x_unit))

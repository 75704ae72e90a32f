"""The estimator of the law of X."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._diagnostics.data import diagnose_calibration, diagnose_density
from .._diagnostics.support import require_support
from .._inference.intervals import t_multiple
from .._input.arrays import require
from .._input.parameters import (
    check_bandwidth,
    check_integer,
    check_option,
    check_probability,
    check_support,
    seed_sequence,
)
from .._input.per_row import NO_RESPONSE, OF_X, Data, RowArguments
from .._input.points import read_values
from .._input.read import Model
from .._input.samples import read_sample
from .._input.statements import ErrorStatement
from .._latent.deconvolution import LawOfX, estimate_law_of_x
from .._latent.marginal import Fractions, Marginal, require_mass_inside
from .._model.design import Units
from .._model.support import Feature, Support, Trait
from .._results.questions import Estimates
from .._results.report import read_only
from .._typing import Array, Seed
from .._warnings import warn_of
from .base import StoredEstimator

_USE_LIKELIHOOD = "Use method='likelihood', with no bandwidth."
KERNEL = Support(
    "method='kernel'",
    dict.fromkeys(
        (
            Trait.UNSURE_SIZE,
            Trait.UNSURE_SHAPE,
            Trait.DEPENDS_ON_X,
            Feature.CLUSTERS,
            Feature.STRATA,
        ),
        _USE_LIKELIHOOD,
    ),
)
_TAKES = (*OF_X, "clusters", "strata")


class DeconvolutionDensity(StoredEstimator):
    """The distribution of the true X, estimated from readings W = X + U.

    By default it is the smooth distribution of greatest penalised likelihood, which
    `RegressionCalibration` and `EIVSplineRegressor` also use. `probability` and `quantile` give
    prevalences and percentiles with their intervals. A heap or an edge that is narrower than the
    error cannot be seen, and comes out blurred.

    Parameters
    ----------
    error : ErrorStatement, optional
        The distribution of U, as for `EIVPolynomialRegressor`. It may be left out if `x_sd` is
        passed with the data.
    method : {"auto", "likelihood", "kernel"}, default="auto"
        "kernel" is the deconvolution kernel estimate of Hall and Ma (2007), section 2.3. It has no
        intervals, and needs an error that is known in full and does not depend on X. Its raw
        density can dip below zero: `pdf` cuts it off there, and `cdf` is the running maximum of its
        integral. "auto" is "likelihood", unless a `bandwidth` is given.
    noisy_feature : int, str or list of these, optional
        As for `EIVPolynomialRegressor`. Other columns are ignored.
    bandwidth : float or "auto", default="auto"
        Of the kernel, in the units of W; its sd is √6 times this. "auto" minimises the estimated
        error of the distribution function, as in section 3.1, so the density may look rough.
    support : (float, float), optional
        An interval known to hold X, such as ``(0, numpy.inf)``; for the kernel, a finite one. Pass
        it if X has a bound, since percentiles near a sharp edge are otherwise missed.
    from_columns : dict, optional
        As for `EIVPolynomialRegressor`, with the arguments that `fit` takes here.

    Attributes
    ----------
    bandwidth_ : float or None
        The bandwidth that the kernel used; None for the likelihood.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had names that are all strings.

    Examples
    --------
    >>> from sklearn_eiv import DeconvolutionDensity, NormalError, make_eiv_regression
    >>> X, _ = make_eiv_regression(5000, x_sd=0.5, x_range=(-3, 4), random_state=0)
    >>> density = DeconvolutionDensity(NormalError(sd=0.5)).fit(X)
    >>> density.probability(low=0.5).estimate.round(1)
    array([0.5])
    """

    __metadata_request__fit: ClassVar = dict.fromkeys(_TAKES, True)

    _law: LawOfX
    _units: Units
    _x_unit: str | None

    def __init__(
        self,
        error: ErrorStatement | None = None,
        *,
        method: str = "auto",
        noisy_feature: int | str | Sequence[int | str] | None = None,
        bandwidth: float | str = "auto",
        support: tuple[float, float] | None = None,
        from_columns: Mapping[str, Any] | None = None,
    ) -> None:
        self.error = error
        self.method = method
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
        clusters: ArrayLike | None = None,
        strata: ArrayLike | None = None,
    ) -> Self:
        """Estimate the distribution of X.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The readings.
        y : None
            Ignored.
        x_sd : float or array-like of shape (n_samples,), optional
            The sd of each row's error. The bars may depend on X, but not for the kernel.
        sample_weight : array-like of shape (n_samples,), optional
            How many times each row occurs.
        survey_weight : array-like of shape (n_samples,), optional
            Sampling weights, whose scale does not matter. The distribution is then the
            population's.
        clusters, strata : array-like of shape (n_samples,), optional
            The study's design, as for `EIVPolynomialRegressor.fit`. The intervals allow for it.

        Returns
        -------
        self
            The fitted estimator.
        """
        stated = check_bandwidth(self.bandwidth)
        method = check_option("method", self.method, ("auto", "likelihood", "kernel"))
        if stated and method == "likelihood":
            raise ValueError(
                "method='likelihood' refuses a bandwidth. Use method='kernel', or leave it out."
            )
        is_kernel = bool(stated) or method == "kernel"
        support = check_support(self.support, finite=is_kernel)
        model = Model.of(
            self, has_covariates=False, by_level=not is_kernel, takes_clusters=not is_kernel
        )
        rows = RowArguments(x_sd, None, None, None, clusters, strata, survey_weight, sample_weight)
        intake = read_sample(
            model, Data(X, NO_RESPONSE, rows, takes=_TAKES), weighted=not is_kernel
        )
        sample, units = intake.sample, intake.sample.units
        support = support and units.standard_interval(support)
        if is_kernel:
            require_support(KERNEL, intake)
            law, chosen, diagnostics = estimate_law_of_x(
                sample.take(),
                sample.n_readings,
                sample.true_x_sd,
                stated and stated / units.w_scale,
                support,
            )
            stated = stated or chosen * units.w_scale
            warn_of([*diagnose_density(intake), *diagnostics])
        else:
            require_mass_inside(sample, support)
            law, fit = Marginal.fit(sample, support)
            warn_of(diagnose_calibration(intake, fit.deficit))
        fitted = {"_law": law, "_units": units, "_x_unit": intake.schema.layout.x_unit}
        self._replace_fit(intake.schema, fitted | {"bandwidth_": stated})
        return self

    def probability(
        self, low: ArrayLike = -np.inf, high: ArrayLike = np.inf, *, confidence_level: float = 0.95
    ) -> Estimates:
        """Estimate the share of the population whose true x lies between two values.

        Parameters
        ----------
        low, high : float or array-like of shape (n_intervals,), default=-inf, inf
            The share is of those with ``low < x <= high``.
        confidence_level : float, default=0.95
            Of the intervals. They allow for the study's design, and for an error that is known
            roughly.

        Returns
        -------
        Estimates
            One for each pair of bounds.
        """
        law, level, multiple = self._for_intervals("probability", confidence_level)
        lows, highs = (
            self._vector(bound, name, self._x_unit)
            for name, bound in (("low", low), ("high", high))
        )
        if len(lows) != len(highs) and 1 not in (len(lows), len(highs)):
            raise ValueError(
                f"low has {len(lows)} values and high {len(highs)}. Give as many of each, or one."
            )
        lows, highs = np.broadcast_arrays(lows, highs)
        require(lows <= highs, lows, "low must not be above high")
        found = law.between(self._units.standard_w(lows), self._units.standard_w(highs), multiple)
        return _estimates("The share whose true x lies between the bounds", found, level)

    def quantile(self, q: ArrayLike, *, confidence_level: float = 0.95) -> Estimates:
        """Estimate percentiles of the true x.

        Parameters
        ----------
        q : float or array-like of shape (n_quantiles,)
            Fractions of the population, strictly between 0 and 1.
        confidence_level : float, default=0.95
            As for `probability`. An interval is unbounded if too few readings lie beyond it.

        Returns
        -------
        Estimates
            One for each fraction: the x that so much of the population is under.
        """
        law, level, multiple = self._for_intervals("quantile", confidence_level)
        levels = self._vector(q, "q", None)
        require(
            (levels > 0) & (levels < 1),
            levels,
            "q must be a fraction between 0 and 1, as 0.9 is for 90%",
        )
        estimate, errors, *ends = law.quantiles_within(levels, multiple)
        estimate, lower, upper = map(self._units.user_w, (estimate, *ends))
        found = Fractions(estimate, self._units.w_scale * errors, lower, upper)
        return _estimates("Quantiles of the true x", found, level)

    def pdf(self, x: ArrayLike) -> Array:
        """Evaluate the density.

        Parameters
        ----------
        x : array-like
            True values. A single column counts as a vector.

        Returns
        -------
        ndarray
            The density at each. Where the kernel's was cut off at zero, it integrates to over 1.
        """
        standard = self._standard(x)
        return self._law.density(standard) / self._units.w_scale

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

    def _for_intervals(self, caller: str, confidence_level: float) -> tuple[Marginal, float, float]:
        """Return the law, the level, and how many standard errors that is."""
        check_is_fitted(self)
        level = check_probability("confidence_level", confidence_level)
        if not isinstance(self._law, Marginal):
            raise ValueError(
                f"{caller} refuses a fit by the kernel, which has no intervals. Use cdf, or fit "
                "again with method='likelihood'."
            )
        return self._law, level, float(t_multiple(level, self._law.degrees_of_freedom))

    @staticmethod
    def _vector(values: ArrayLike, name: str, unit: str | None) -> Array:
        vector = np.atleast_1d(read_values(values, name, unit))
        if vector.ndim > 1:
            raise ValueError(f"{name} must be a number or a vector; got shape {vector.shape}.")
        return vector


def _estimates(title: str, found: Fractions, level: float) -> Estimates:
    std_error = np.hypot.reduce(found.errors, axis=1)
    estimate, lower, upper = map(read_only, (found.estimate, found.lower, found.upper))
    return Estimates(
        estimate, read_only(std_error), lower, upper, level, title, found.errors, 0 * std_error
    )

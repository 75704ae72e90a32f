"""Finds the regressor inside scikit-learn's wrappers, and scores it there."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest

from .._input.per_row import ROUTED
from .regressor import EIVPolynomialRegressor
from .spline import EIVSplineRegressor


def unwrap(
    estimator: Any, X: Any, y: Any, *, affine_only: bool = False
) -> tuple[EIVPolynomialRegressor | EIVSplineRegressor, Any, Any]:
    """Return the regressor within pipelines and searches, with X and y as it sees them."""
    while not isinstance(estimator, EIVPolynomialRegressor | EIVSplineRegressor):
        if isinstance(estimator, FrozenEstimator):
            estimator = estimator.estimator
        elif isinstance(estimator, Pipeline):
            X = estimator[:-1].transform(X) if len(estimator) > 1 else X
            estimator = estimator[-1]
        elif isinstance(estimator, TransformedTargetRegressor) and hasattr(estimator, "regressor_"):
            y, estimator = _transformed(estimator, y, affine_only), estimator.regressor_
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        else:
            raise TypeError(
                "The model must be a fitted EIVPolynomialRegressor or EIVSplineRegressor, or a "
                "fitted Pipeline, search, FrozenEstimator or "
                f"TransformedTargetRegressor about one; got {type(estimator).__name__}."
            )
    return estimator, X, y


def corrected_r2_scorer(
    estimator: Any,
    X: ArrayLike,
    y: ArrayLike,
    sample_weight: ArrayLike | None = None,
    **error_bars: Any,
) -> float:
    """Return the regressor's own `score` through any wrappers, for use as `scoring=`.

    `TransformedTargetRegressor` scores by the ordinary R², which picks too low a degree. With
    metadata routing on, the error bars and the design reach this scorer without a request.

    Parameters
    ----------
    estimator : estimator
        A fitted regressor, perhaps inside a `Pipeline`, a search, a `FrozenEstimator` or an affine
        `TransformedTargetRegressor`.
    X, y : array-like
        The rows to score, as the outermost estimator takes them.
    sample_weight : array-like of shape (n_samples,), optional
        How many times each row occurs.
    **error_bars : array-like
        The keywords of `score`. As in `fit`, no wrapper rescales them.

    Returns
    -------
    float
        At most 1.
    """
    regressor, X, y = unwrap(estimator, X, y, affine_only=True)
    return regressor.score(X, y, sample_weight, **error_bars)


def _scorer_requests() -> MetadataRequest:
    requests = MetadataRequest(owner="corrected_r2_scorer")
    for name in ROUTED:
        requests.score.add_request(param=name, alias=True)
    return requests


corrected_r2_scorer.get_metadata_routing = _scorer_requests  # type: ignore[attr-defined]


def _transformed(wrapper: Any, y: Any, affine_only: bool) -> Any:
    def transform(values: Any) -> Any:
        return np.asarray(wrapper.transformer_.transform(values), dtype=float)

    values = np.asarray(y, dtype=float)
    columns = values.reshape(len(values), -1)
    if affine_only:
        low, high = np.nanmin(columns, axis=0), np.nanmax(columns, axis=0)
        steps = np.diff(transform(np.linspace(low, high, 9)), axis=0)
        if not np.allclose(steps, steps[0], rtol=1e-4, atol=0):
            raise ValueError(
                "corrected_r2_scorer needs an affine transformer of y, such as StandardScaler, "
                "since R² changes under any other. Transform y yourself, and fit the regressor "
                "to that."
            )
    return transform(columns).reshape(values.shape)

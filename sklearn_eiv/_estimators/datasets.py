"""Simulated data for examples."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._input.parameters import check_integer, check_interval, seed_sequence
from .._input.per_row import read_sd
from .._typing import Array, Seed


def make_eiv_regression(
    n_samples: int = 200,
    *,
    coef: Sequence[float] = (1.0, 1.0, 0.5),
    x_sd: ArrayLike = 0.5,
    noise_sd: ArrayLike = 1.0,
    x_range: tuple[float, float] = (-3.0, 4.0),
    n_replicates: int = 1,
    return_true_x: bool = False,
    random_state: Seed = None,
) -> tuple[Array, ...]:
    """Simulate a polynomial whose x is read with normal error.

    Parameters
    ----------
    n_samples : int, default=200
        The number of rows.
    coef : sequence of float, default=(1.0, 1.0, 0.5)
        The polynomial's coefficients, from the intercept up.
    x_sd : float or array-like of shape (n_samples,), default=0.5
        The sd of each reading's error.
    noise_sd : float or array-like of shape (n_samples,), default=1.0
        The sd of the normal noise in y.
    x_range : (float, float), default=(-3.0, 4.0)
        The true x is uniform on this interval.
    n_replicates : int, default=1
        The number of readings of each row.
    return_true_x : bool, default=False
        Return the true x as well.
    random_state : int, numpy.random.Generator or numpy.random.RandomState, optional
        An integer makes the data repeat.

    Returns
    -------
    X : ndarray of shape (n_samples, n_replicates)
        The readings.
    y : ndarray of shape (n_samples,)
        The response.
    true_x : ndarray of shape (n_samples,)
        Only if `return_true_x`.

    Examples
    --------
    >>> from sklearn_eiv import make_eiv_regression
    >>> X, y = make_eiv_regression(100, n_replicates=2, random_state=0)
    >>> X.shape, y.shape
    ((100, 2), (100,))
    """
    shape = check_integer("n_replicates", n_replicates, 1), check_integer("n_samples", n_samples, 1)
    error_sd = read_sd(x_sd, "x_sd", n_samples)
    scatter_sd = read_sd(noise_sd, "noise_sd", n_samples)
    rng = np.random.default_rng(seed_sequence(random_state))
    true_x = rng.uniform(*check_interval("x_range", x_range), n_samples)
    y = np.polynomial.Polynomial(coef)(true_x) + scatter_sd * rng.standard_normal(n_samples)
    X = np.ascontiguousarray((true_x + error_sd * rng.standard_normal(shape)).T)
    return (X, y, true_x) if return_true_x else (X, y)

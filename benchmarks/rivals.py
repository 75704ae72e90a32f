"""One adapter for each other tool. `X` holds W in its first column, then any covariates."""

import numpy as np
import odrpack
import statsmodels.api as sm
from bces.bces import bces
from scipy import stats
from statsmodels.stats.diagnostic import linear_reset

from sklearn_eiv import EIVPolynomialRegressor, LaplaceError


def least_squares(X, y, degree):
    design = np.column_stack([np.vander(X[:, 0], degree + 1, increasing=True), X[:, 1:]])
    return sm.OLS(y, design).fit()


def reset_pvalue(X, y, degree):
    """Ramsey's RESET test of the least-squares fit, with statsmodels' defaults."""
    return float(linear_reset(least_squares(X, y, degree)).pvalue)


def wald_pvalue(X, y, degree, error):
    """Test the next power in the corrected fit of one degree more."""
    return EIVPolynomialRegressor(degree + 1, error).fit(X, y).summary().pvalue[degree + 1]


def one_direction_pvalue(X, y, degree, error):
    """Test in one direction, in the manner of Cheng and Kukush.

    It asks whether the residual of equation (4) is correlated with exp(X / sd X).
    """
    w = (X[:, 0] - X[:, 0].mean()) / np.sqrt(max(X[:, 0].var() - error.sd**2, 1e-3))
    variance = error.sd**2 * w.var() / X[:, 0].var()
    plain, tilted = (_stand_ins(w, rate, variance, error, 2 * degree) for rate in (0, 1))
    low, z = slice(degree + 1), X[:, 1:].T
    # Each row's instruments times its terms and its y, with the tilted instrument last.
    linear = np.vstack([z, y])
    columns = [np.vstack([plain[j : j + degree + 1], plain[j] * linear]) for j in range(degree + 1)]
    columns += [one * np.vstack([plain[low], linear]) for one in z]
    columns = np.array([*columns, np.vstack([tilted[low], tilted[0] * linear])])
    means = columns.mean(axis=-1)
    beta = np.linalg.solve(means[:-1, :-1], means[:-1, -1])
    scores = np.append(-beta, 1) @ columns
    after_fit = scores[-1] - np.linalg.solve(means[:-1, :-1].T, means[-1, :-1]) @ scores[:-1]
    return stats.chi2.sf(after_fit.sum() ** 2 / (after_fit @ after_fit), 1)


def _stand_ins(w, rate, variance, error, order):
    """Return unbiased estimates of X^k exp(rate X), up to a common factor."""
    powers = [w**0, w - rate * variance]
    if isinstance(error, LaplaceError):
        # h(W) - b² h''(W) is unbiased for h(X).
        def term(k):
            return w ** max(k, 0)

        powers = [
            term(k)
            - variance
            / 2
            * (rate**2 * term(k) + 2 * rate * k * term(k - 1) + k * (k - 1) * term(k - 2))
            for k in range(order + 1)
        ]
    while len(powers) <= order:
        powers.append(powers[1] * powers[-1] - (len(powers) - 1) * variance * powers[-2])
    return np.array(powers) * np.exp(rate * w)


def orthogonal_fit(X, y, degree, x_sd, y_sd):
    """Return the coefficients and standard errors of odrpack, which must be told the sd of Y."""
    fit = odrpack.odr_fit(
        np.polynomial.polynomial.polyval,
        X[:, 0],
        y,
        np.polynomial.polynomial.polyfit(X[:, 0], y, degree),
        weight_x=x_sd**-2.0,
        weight_y=y_sd**-2.0,
        maxit=200,
    )
    return fit.beta, fit.sd_beta


def bces_fit(X, y, x_sd):
    """Fit the four lines of the bces package, which has no polynomials."""
    zeros = np.zeros(len(y))
    return bces(X[:, 0], zeros + x_sd, y, zeros, zeros)

"""One adapter for each other tool. `X` holds W in its first column, then any covariates."""

import numpy as np
import odrpack
import statsmodels.api as sm
from bces.bces import bces
from statsmodels.stats.diagnostic import linear_reset

from sklearn_eiv import EIVPolynomialRegressor


def least_squares(X, y, degree):
    design = np.column_stack([np.vander(X[:, 0], degree + 1, increasing=True), X[:, 1:]])
    return sm.OLS(y, design).fit()


def reset_pvalue(X, y, degree):
    """Ramsey's RESET test of the least-squares fit, with statsmodels' defaults."""
    return float(linear_reset(least_squares(X, y, degree)).pvalue)


def wald_pvalue(X, y, degree, error):
    """Test the next power in the corrected fit of one degree more."""
    return EIVPolynomialRegressor(degree + 1, error).fit(X, y).summary().pvalue[degree + 1]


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

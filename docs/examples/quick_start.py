"""Fit and test a curve whose x is read with error. Then see how the fit does in many samples."""

import numpy as np

from sklearn_eiv import EIVPolynomialRegressor, NormalError, PolynomialFitTest, make_eiv_regression

truth, error = np.array([1, 1, 0.5]), NormalError(sd=0.7)
model = EIVPolynomialRegressor(degree=2, error=error)


def simulate():
    """Return 1,000 new readings W of x, and y = 1 + x + 0.5 x^2 with noise."""
    return make_eiv_regression(1000, coef=truth, x_sd=0.7)


W, Y = simulate()
print(model.fit(W, Y).summary(), end="\n\n")
print(PolynomialFitTest(degree=1, error=error).test(W, Y), end="\n\n")

summaries = [model.fit(*simulate()).summary() for _ in range(500)]
corrected = np.mean([one.estimate for one in summaries], axis=0)
least_squares = np.mean([one.least_squares for one in summaries], axis=0)
coverage = np.mean([(one.lower < truth) & (truth < one.upper) for one in summaries], axis=0)

print("Over 500 such samples\n")
print("term       truth  mean estimate  least squares  95% intervals that hold the truth")
for row in zip(summaries[0].terms, truth, corrected, least_squares, coverage, strict=True):
    print("{:9}  {:5.2f}  {:13.2f}  {:13.2f}  {:33.0%}".format(*row))

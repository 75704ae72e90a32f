"""Fit a quadratic whose x is read with error, then test a line and a quadratic."""

from sklearn_eiv import EIVPolynomialRegressor, NormalError, PolynomialFitTest, make_eiv_regression

W, Y = make_eiv_regression(1000, coef=(1, 1, 0.5), x_sd=0.7, random_state=0)
error = NormalError(sd=0.7)

print("The truth is y = 1 + x + 0.5 x^2.\n")
print(EIVPolynomialRegressor(degree=2, error=error).fit(W, Y).summary())
for degree in (1, 2):
    print("\n")
    print(PolynomialFitTest(degree, error, random_state=0).test(W, Y))

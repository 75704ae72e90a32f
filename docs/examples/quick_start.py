"""Fit a quadratic whose x is read with error, then test a line and a quadratic."""

from sklearn_eiv import EIVPolynomialRegressor, NormalError, PolynomialFitTest, make_eiv_regression

W, Y = make_eiv_regression(1000, coef=(1, 1, 0.5), x_sd=0.7, random_state=0)
error = NormalError(sd=0.7)

print("The truth is y = 1 + x + 0.5 x^2.\n")
print(EIVPolynomialRegressor(degree=2, error=error).fit(W, Y).summary())
print(
    "\nThe interval for x^2 just misses the true 0.5. About one 95% interval in twenty does,"
    "\nby chance, and more rows would close in on the truth. Least squares is further off,"
    "\non the flat side, and would stay there. docs/benchmarks.md measures the coverage."
)
for degree in (1, 2):
    print("\n")
    print(PolynomialFitTest(degree, error, random_state=0).test(W, Y))

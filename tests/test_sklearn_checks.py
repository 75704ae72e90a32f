import pytest
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

from sklearn_eiv import DeconvolutionDensity, EIVPolynomialRegressor, NormalError, PolynomialFitTest

# The checks feed degenerate data on purpose.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")

ERROR = NormalError(sd=0.1)
ESTIMATORS = [
    EIVPolynomialRegressor(),
    EIVPolynomialRegressor(3, ERROR),
    EIVPolynomialRegressor(3, NormalError(reliability=0.9), method="fourier"),
    PolynomialFitTest(),
    PolynomialFitTest(3, ERROR),
    PolynomialFitTest(3, ERROR, method="hall-ma", n_resamples=19),
    DeconvolutionDensity(),
    DeconvolutionDensity(ERROR),
]


@parametrize_with_checks(ESTIMATORS)
def test_estimator_check(estimator, check):
    check(estimator)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_column_names_are_checked(estimator):
    check_dataframe_column_names_consistency(type(estimator).__name__, estimator)

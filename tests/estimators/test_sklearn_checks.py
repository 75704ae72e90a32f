import pytest
from sklearn.utils import estimator_checks
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

from sklearn_eiv import (
    DeconvolutionDensity,
    EIVPolynomialRegressor,
    EIVSplineRegressor,
    HallMaBootstrap,
    NormalError,
    PolynomialFitTest,
    ProportionalError,
    RegressionCalibration,
    SymmetricError,
)

# The checks feed degenerate data on purpose.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")

ERROR = NormalError(sd=0.1)
ESTIMATORS = [
    EIVPolynomialRegressor(),
    EIVPolynomialRegressor(3, ERROR),
    EIVPolynomialRegressor(3, NormalError(reliability=0.9), method="fourier"),
    EIVPolynomialRegressor(1, ERROR, method="odr"),
    EIVPolynomialRegressor(1, ERROR, method="odr", scatter=0.5, fit_intercept=False),
    EIVPolynomialRegressor(1, ERROR, method="likelihood"),
    EIVPolynomialRegressor(1, ERROR, method="robust"),
    EIVPolynomialRegressor(2, SymmetricError(sd=0.1, se=0.01), cov_type="small-sample"),
    EIVPolynomialRegressor(2, ProportionalError(cv=0.02, sd=0.05), fit_intercept=False),
    EIVSplineRegressor(),
    EIVSplineRegressor(ERROR),
    PolynomialFitTest(1, ERROR, scatter=0.5, n_resamples=9),
    PolynomialFitTest(1, ERROR, method=HallMaBootstrap(x_law="moments"), n_resamples=9),
    PolynomialFitTest(),
    PolynomialFitTest(3, ERROR, n_resamples=19),
    PolynomialFitTest(3, ERROR, method="hall-ma", n_resamples=19),
    DeconvolutionDensity(),
    DeconvolutionDensity(ERROR),
    RegressionCalibration(),
    RegressionCalibration(ERROR, degree=2),
]


@parametrize_with_checks(ESTIMATORS)
def test_estimator_check(estimator, check):
    check(estimator)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_column_names_are_checked(estimator):
    check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
@pytest.mark.parametrize(
    "check",
    [
        "check_get_feature_names_out_error",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_global_output_transform_pandas",
    ],
)
def test_the_transformer_names_its_output(check):
    getattr(estimator_checks, check)(
        "RegressionCalibration", RegressionCalibration(ERROR, degree=2)
    )

"""Polynomial regression, and a test of its fit, when x is measured with error."""

import sys as _sys

from . import _storage
from ._estimators.calibration import RegressionCalibration
from ._estimators.datasets import make_eiv_regression
from ._estimators.density import DeconvolutionDensity
from ._estimators.fit_test import HallMaBootstrap, PolynomialFitTest
from ._estimators.regressor import EIVPolynomialRegressor
from ._estimators.spline import EIVSplineRegressor
from ._estimators.workflows import (
    DegreeSelection,
    SensitivityAnalysis,
    select_degree,
    sensitivity_analysis,
)
from ._estimators.wrappers import corrected_r2_scorer
from ._input.dependent_statements import PoissonError, ProportionalError, VaryingError
from ._input.statements import (
    ErrorStatement,
    LaplaceError,
    NormalError,
    PairedError,
    ReplicateError,
    SampledError,
    SymmetricError,
)
from ._plots.curve import CurveDisplay
from ._plots.residuals import ResidualDisplay
from ._results.fit_test import FitTestResult
from ._results.questions import Estimates, WaldTestResult
from ._results.summary import Summary
from ._warnings import EIVWarning

__version__ = "0.3.0"

__all__ = [
    "CurveDisplay",
    "DeconvolutionDensity",
    "DegreeSelection",
    "EIVPolynomialRegressor",
    "EIVSplineRegressor",
    "EIVWarning",
    "ErrorStatement",
    "Estimates",
    "FitTestResult",
    "HallMaBootstrap",
    "LaplaceError",
    "NormalError",
    "PairedError",
    "PoissonError",
    "PolynomialFitTest",
    "ProportionalError",
    "RegressionCalibration",
    "ReplicateError",
    "ResidualDisplay",
    "SampledError",
    "SensitivityAnalysis",
    "Summary",
    "SymmetricError",
    "VaryingError",
    "WaldTestResult",
    "corrected_r2_scorer",
    "make_eiv_regression",
    "select_degree",
    "sensitivity_analysis",
]

# Pickles then name the package itself, and survive any move of a file within it.
for _name in __all__:
    globals()[_name].__module__ = __name__
_storage.answer_to_old_names(_sys.modules[__name__])

"""Polynomial regression, and a test of its fit, when x is measured with error."""

import sys as _sys

from . import _legacy
from ._estimators.calibration import RegressionCalibration
from ._estimators.density import DeconvolutionDensity
from ._estimators.goodness_of_fit import PolynomialFitTest
from ._estimators.hall_ma import HallMaBootstrap
from ._estimators.regressor import EIVPolynomialRegressor
from ._estimators.spline import EIVSplineRegressor
from ._intake.statements.base import ErrorStatement
from ._intake.statements.measured import PairedError, ReplicateError, SampledError
from ._intake.statements.sized import LaplaceError, NormalError, SymmetricError
from ._intake.statements.varying import PoissonError, ProportionalError, VaryingError
from ._plots.curve import CurveDisplay
from ._plots.residuals import ResidualDisplay
from ._results.estimates import Estimates, WaldTestResult
from ._results.goodness_of_fit import FitTestResult
from ._results.selection import DegreeSelection
from ._results.sensitivity import SensitivityAnalysis
from ._results.summary import Summary
from ._warnings import EIVWarning
from ._workflows.datasets import make_eiv_regression
from ._workflows.selection import select_degree
from ._workflows.sensitivity import sensitivity_analysis
from ._workflows.wrappers import corrected_r2_scorer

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
_legacy.install(_sys.modules[__name__])

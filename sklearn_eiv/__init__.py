"""Polynomial regression, and a test of its fit, when x is measured with error."""

from ._estimators.density import DeconvolutionDensity
from ._estimators.fit_test import PolynomialFitTest
from ._estimators.hall_ma import HallMaBootstrap
from ._estimators.regressor import EIVPolynomialRegressor
from ._laws.statements import LaplaceError, NormalError, ReplicateError, SampledError
from ._warnings import EIVWarning
from ._workflows.datasets import make_eiv_regression
from ._workflows.display import CurveDisplay
from ._workflows.selection import select_degree
from ._workflows.sensitivity import sensitivity_analysis

__version__ = "0.1.0"

__all__ = [
    "CurveDisplay",
    "DeconvolutionDensity",
    "EIVPolynomialRegressor",
    "EIVWarning",
    "HallMaBootstrap",
    "LaplaceError",
    "NormalError",
    "PolynomialFitTest",
    "ReplicateError",
    "SampledError",
    "make_eiv_regression",
    "select_degree",
    "sensitivity_analysis",
]

"""The result of choosing a degree by successive tests."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._intake.judges.testability import WRONG_ERROR
from .report import Report, Reported, data_frame


@dataclass(frozen=True, repr=False, eq=False)
class DegreeSelection(Reported):
    """The outcome of `select_degree`.

    Attributes
    ----------
    degree : int or None
        The lowest degree that was not rejected. None if all were, or a test could not be made.
    estimator : EIVPolynomialRegressor or None
        The fit at that degree.
    pvalues : dict of int to float
        The p-value of each degree that was tested.
    alpha : float
        The level of each test.
    explained : dict of int to float
        For each of those degrees, the fraction of the variance of Y that its fit, with any
        covariates, would explain if x were known: its `score` on these rows. A p-value says
        whether a misfit can be detected, and the gain from one degree to the next says whether it
        matters. With a few hundred rows and a large error, chance moves it by several points.
    estimators : dict of int to EIVPolynomialRegressor
        The fit at each of those degrees, rejected or not. Both are None in a result that was
        stored by release 0.2.0 or earlier.
    """

    degree: int | None
    estimator: Any
    pvalues: dict[int, float]
    alpha: float
    explained: dict[int, float] | None = None
    estimators: dict[int, Any] | None = None
    _other_causes: str = WRONG_ERROR

    def to_frame(self) -> Any:
        """Return the table as a pandas DataFrame, with a row for each degree that was tested."""
        pvalues = list(self.pvalues.values())
        columns = {
            "pvalue": pvalues,
            "verdict": list(map(self._verdict, pvalues)),
            "explained": list(map(self._explained, self.pvalues)),
        }
        return data_frame(columns, "degree", list(self.pvalues))

    def _report(self) -> Report:
        rows = [
            [str(d), f"{p:.3g}", f"{self._explained(d):.1%}".replace("nan%", ""), self._verdict(p)]
            for d, p in self.pvalues.items()
        ]
        if self.degree is not None:
            note = f"Degree {self.degree} is the lowest tested that the data do not reject."
        elif np.isnan(list(self.pvalues.values())).any():
            note = "No degree was chosen, because a test could not be made."
        else:
            note = (
                "Every degree was rejected. If no higher degree explains much more than some "
                "degree, its misfit may be too small to matter. estimators holds each fit. "
                "EIVSplineRegressor fits a curve of any shape, and ResidualDisplay shows where a "
                f"polynomial fails. {self._other_causes}"
            )
        title = f"Choice of degree by successive tests at the {100 * self.alpha:g}% level"
        return Report(
            title, ["degree", "p-value", "variance explained", "verdict"], rows, notes=[note]
        )

    def _explained(self, degree: int) -> float:
        return (self.explained or {}).get(degree, np.nan)

    def _verdict(self, pvalue: float) -> str:
        if np.isnan(pvalue):
            return "no test"
        return "rejected" if pvalue <= self.alpha else "not rejected"

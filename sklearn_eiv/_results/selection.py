"""The result of choosing a degree by successive tests."""

from dataclasses import dataclass
from typing import Any

import numpy as np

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
    """

    degree: int | None
    estimator: Any
    pvalues: dict[int, float]
    alpha: float

    def to_frame(self) -> Any:
        """Return the table as a pandas DataFrame, with a row for each degree that was tested."""
        pvalues = list(self.pvalues.values())
        columns = {"pvalue": pvalues, "verdict": list(map(self._verdict, pvalues))}
        return data_frame(columns, "degree", list(self.pvalues))

    def _report(self) -> Report:
        rows = [[str(d), f"{p:.3g}", self._verdict(p)] for d, p in self.pvalues.items()]
        if self.degree is not None:
            note = f"Degree {self.degree} is the lowest tested that the data do not reject."
        elif np.isnan(list(self.pvalues.values())).any():
            note = "No degree was chosen, because a test could not be made."
        else:
            note = (
                "Every degree was rejected. The curve may be no such polynomial, or the stated "
                "error may have the wrong size or shape. ResidualDisplay shows where a fit fails."
            )
        title = f"Choice of degree by successive tests at the {100 * self.alpha:g}% level"
        return Report(title, ["degree", "p-value", "verdict"], rows, notes=[note])

    def _verdict(self, pvalue: float) -> str:
        if np.isnan(pvalue):
            return "no test"
        return "rejected" if pvalue <= self.alpha else "not rejected"

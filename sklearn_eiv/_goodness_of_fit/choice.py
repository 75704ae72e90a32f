"""The one place where the test's method is chosen."""

from .._model.sample import Sample
from .adaptive.method import MOST_ROWS, AdaptiveTest, MultiplierTest
from .hall_ma.method import PaperTest
from .known_scatter.chi_square import ChiSquareTest
from .known_scatter.combined import CombinedTest
from .known_scatter.large_sample import LargeCombinedTest
from .protocol import Method

BY_NAME: dict[str, Method] = {
    method.name: method
    for method in (AdaptiveTest(), MultiplierTest(), PaperTest(), ChiSquareTest())
}
METHODS = ("auto", *BY_NAME)


def multiplier_threshold(degree: int) -> int:
    """Return the number of rows from which "auto" uses the multiplier.

    The multiplier trusts the central limit theorem for scores that hold U to the power
    `degree`, so each degree needs several times the rows. The study behind these figures is
    ``benchmarks/switch.py``.
    """
    return int(10_000 * 4 ** max(degree - 1, 0))


def choose_method(method: str | Method, sample: Sample) -> Method:
    """Return the method that a name, or "auto", means for this sample."""
    if not isinstance(method, str):
        return method
    if method != "auto":
        return BY_NAME[method]
    large = len(sample) >= multiplier_threshold(sample.design.degree)
    of_bends = AdaptiveTest() if sample.is_simple and not large else MultiplierTest()
    if sample.scatter is None:
        return of_bends
    return LargeCombinedTest(of_bends) if len(sample) > MOST_ROWS else CombinedTest()

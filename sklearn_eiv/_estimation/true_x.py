"""What a fit says of each row's true x."""

from typing import NamedTuple

from .._typing import Array
from .._warnings import Doubt


class TrueX(NamedTuple):
    """Each row's true x in the user's units, and its error in standard ones."""

    x: Array
    gradient: Array  # in the coefficients: (terms, rows)
    variance: Array  # about the true x, if the curve were known
    ends: tuple[Array, Array] | None  # of its interval then, less x; None if that is normal
    doubts: list[Doubt]

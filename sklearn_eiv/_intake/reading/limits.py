"""The marks of rows whose y is only a limit."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..._typing import Array
from .arrays import read_scalar_or_vector, require


def read_limits(upper: Any, lower: Any, n_rows: int, unused: Array | None) -> Array | None:
    """Return `Rows.limit`; None if no row is one."""
    if upper is None and lower is None:
        return None
    above, below = (
        _read_marks(marks, name, n_rows, unused)
        for marks, name in ((upper, "upper_limit"), (lower, "lower_limit"))
    )
    if (both := above * below).any():
        raise ValueError(
            f"Row {both.argmax()}, counting from 0, is marked in both upper_limit and lower_limit. "
            "A row has one y, and so one limit. If its y lies between two known values, pass their "
            "midpoint as measured, with a y_sd of their distance over √12."
        )
    marks = above - below if unused is None else (above - below) * ~unused
    return marks if marks.any() else None


@contextmanager
def keeping_limits(limit: Array | None) -> Iterator[None]:
    """Amend the advice to drop a row with a missing value, since dropping limits biases a fit."""
    try:
        yield
    except ValueError as error:
        if limit is None or "missing value" not in str(error):
            raise
        advice = "If the row is a limit, keep it: its limit belongs in y, and its y_sd may be 0."
        raise ValueError(f"{error} {advice}") from None


def names_of_limits(limit: Array | None) -> tuple[str, ...]:
    """Return the arguments that mark some row."""
    signs = {"upper_limit": 1, "lower_limit": -1} if limit is not None else {}
    return tuple(name for name, sign in signs.items() if np.any(limit == sign))


def _read_marks(marks: Any, argument: str, n_rows: int, unused: Array | None) -> Array:
    if marks is None:
        return np.zeros(n_rows)
    rule = (
        f"The limits themselves belong in y. {argument} only marks them, and must be True or False"
    )
    if _holds_text(marks):
        raise ValueError(
            f"{rule}, not text. Pass a test such as flag == '<', or name a column in from_columns."
        )
    values = read_scalar_or_vector(marks, argument, n_rows, unused)
    require((values == 0) | (values == 1), values, rule)
    return values


def _holds_text(marks: Any) -> bool:
    values = np.asarray(marks)
    return values.dtype.kind in "OUS" and any(isinstance(one, str | bytes) for one in values.flat)

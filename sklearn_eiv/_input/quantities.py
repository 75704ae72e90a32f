"""Units: those of astropy and pint, without importing either, and those too extreme for floats."""

import math
import sys
from typing import Any

import numpy as np


def unit_of(values: Any) -> Any:
    """Return the unit of a quantity, or None."""
    for attribute in ("unit", "units"):
        # Asking the type keeps a DataFrame's column of that name from answering.
        if hasattr(type(values), attribute) and getattr(values, attribute) is not None:
            return getattr(values, attribute)
    return None


def unit_name(unit: Any) -> str | None:
    """Return a unit as the text that a fit remembers."""
    return None if unit is None else str(unit)


def require_unit(argument: str, unit: Any, fitted: str | None) -> None:
    """Refuse a quantity in another unit than the fit's. Bare numbers are taken to be in it."""
    if unit is not None and fitted is not None and not _is_same(unit, fitted):
        raise ValueError(f"{argument} is in {unit}, but the fit was in {fitted}. Convert it.")


def require_unit_of_difference(argument: str, unit: Any, readings: Any) -> None:
    """Refuse an error bar whose unit is not that of a difference of two readings."""
    if unit is None:
        return
    # A difference of magnitudes or of logs has no zero point, nor has one of temperatures.
    step = getattr(readings, "function_unit", readings)
    names = [str(step), f"delta_{step}", *_DIFFERENCES.get(str(step), ())]
    if isinstance(readings, str):
        names.append(readings.partition("(")[0])
    own = getattr(unit, "function_unit", unit)
    if readings is None or not any(_is_same(own, name) for name in names):
        raise ValueError(
            f"{argument} is in {unit}, but its readings are in {unit_name(readings) or 'no unit'}. "
            "Convert both to the same unit, or pass both as bare numbers in one unit."
        )


def as_pure_number(values: Any, argument: str) -> Any:
    """Return a quantity such as a percentage as the plain number that it is."""
    if unit_of(values) is None:
        return values
    try:
        return getattr(values, "quantity", values).to("")
    except Exception as error:  # Each library raises its own classes.
        raise ValueError(f"{argument} has no unit, but was given in {unit_of(values)}.") from error


_DIFFERENCES = {"deg_C": ("K",), "K": ("deg_C",)}


def _is_same(unit: Any, name: str) -> bool:
    if str(unit) == name:
        return True
    try:
        one = (1.0 * unit).to(name)
    except Exception:  # Each library raises its own classes.
        return False
    return bool(np.isclose(getattr(one, "magnitude", getattr(one, "value", np.nan)), 1, rtol=1e-12))


def beyond_floats(what: str, x_size: float, power: int, factor: float = 1.0) -> str | None:
    """Return the cause and the remedy, if no float can be as `factor * x_size**power` is."""
    exponent = math.log10(factor) + power * math.log10(x_size)
    if abs(exponent) < sys.float_info.max_10_exp:
        return None
    return (
        f"In these units {what} would be of the order of 1e{exponent:.0f}, which "
        f"{'over' if exponent > 0 else 'under'}flows a float. Divide x and its error by "
        f"{x_size:.0e}."
    )

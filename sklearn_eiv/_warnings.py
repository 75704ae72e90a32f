"""The warning class, and the one way to raise it."""

import inspect
import warnings


class EIVWarning(UserWarning):
    """The class of every statistical warning from this package.

    The result that comes with it is defined, but may not mean what you expect.
    The message gives the cause and the remedy.
    """


class ErrorTooLargeWarning(EIVWarning):
    """The stated error is more than the data allow. A sensitivity analysis marks it instead."""


def warn(message: str, category: type[EIVWarning] = EIVWarning) -> None:
    """Raise an `EIVWarning` that points at the first caller outside the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)

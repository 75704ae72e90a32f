"""The warning class, and the one way to raise it."""

import inspect
import warnings
from collections.abc import Iterable
from typing import NamedTuple

# Topics of diagnostics that others overrule or ask after.
TOO_LARGE = "error too large"
MISFIT = "misfit"  # what a test of fit says itself, and so does not warn of
METHOD = "method"  # advice to change the method, which would not cure a fault in the data


class EIVWarning(UserWarning):
    """The class of every statistical warning from this package.

    The result that comes with it is defined, but may not mean what you expect.
    The message gives the cause and the remedy.
    """


class Diagnostic(NamedTuple):
    """A reason to warn or to refuse. It travels as data, so that it can be weighed with others."""

    message: str
    topic: str = ""
    overrules: tuple[str, ...] = ()  # topics whose advice would be wrong beside this one
    refuses: bool = False  # whether the result would be wrong, whatever the user meant


def standing(diagnostics: Iterable[Diagnostic]) -> list[Diagnostic]:
    """Return each diagnostic once, less those that another overrules."""
    distinct = list(dict.fromkeys(diagnostics))
    overruled = {topic for diagnostic in distinct for topic in diagnostic.overrules}
    return [diagnostic for diagnostic in distinct if diagnostic.topic not in overruled]


def warn_of(diagnostics: Iterable[Diagnostic]) -> None:
    """Warn of each diagnostic that stands, unless one of them is a refusal."""
    kept = standing(diagnostics)
    for message in (diagnostic.message for diagnostic in kept if diagnostic.refuses):
        raise ValueError(message)
    for diagnostic in kept:
        if diagnostic.message:  # One with nothing to say only overrules others.
            warn(diagnostic.message)


def warn(message: str) -> None:
    """Raise an `EIVWarning` that points at the first caller outside the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EIVWarning, stacklevel=level)

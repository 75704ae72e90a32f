"""The stored form: a pickle names only public classes, and holds a format number and plain data.

A private dataclass inside a public object is written as a dict of its fields, under the tag
that `stored_as` gave it. Tags and field names are therefore part of the format: to change one,
raise `FORMAT` and add a step to `_legacy`.
"""

from collections.abc import Callable
from dataclasses import fields
from inspect import signature
from typing import Any, TypeVar

import numpy as np
from numpy.polynomial import Polynomial

from ._legacy import from_format_1

FORMAT = 4  # Formats 2 and 3 lack only fields that have defaults.

_TAG = "__stored_as__"
_CLASSES: dict[str, Callable[..., Any]] = {"polynomial": Polynomial}
_TAGS: dict[type, str] = {}
_Class = TypeVar("_Class", bound=type)


def stored_as(tag: str) -> Callable[[_Class], _Class]:
    """Return a decorator that lets a private dataclass be stored as plain data."""

    def register(cls: _Class) -> _Class:
        _CLASSES[tag], _TAGS[cls] = cls, tag
        return cls

    return register


class Stored:
    """Base of every public class that users may pickle."""

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT, "fields": {k: _plain(v) for k, v in vars(self).items()}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "format" not in state:
            state = {"format": 2, "fields": from_format_1(state)}
        if state["format"] > FORMAT:
            raise ValueError(
                f"This {type(self).__name__} was stored in format {state['format']}, by a newer "
                f"sklearn_eiv. This version reads formats up to {FORMAT}: upgrade sklearn_eiv."
            )
        # An argument that a later release added takes its default.
        parameters = signature(type(self).__init__).parameters.values()
        vars(self).update({p.name: p.default for p in parameters if p.default is not p.empty})
        vars(self).update({k: _rebuilt(v) for k, v in state["fields"].items()})


def _plain(value: Any) -> Any:
    if type(value) in _TAGS:
        plain = {field.name: _plain(getattr(value, field.name)) for field in fields(value)}
        return {_TAG: _TAGS[type(value)], **plain}
    if type(value) is Polynomial:
        return {_TAG: "polynomial", "coef": np.asarray(value.coef), "domain": value.domain}
    return tuple(map(_plain, value)) if type(value) is tuple else value


def _rebuilt(value: Any) -> Any:
    if type(value) is dict and _TAG in value:
        return _CLASSES[value[_TAG]](**{k: _rebuilt(v) for k, v in value.items() if k != _TAG})
    return tuple(map(_rebuilt, value)) if type(value) is tuple else value

"""The user's Matplotlib keywords, laid over a display's own."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from .._results.report import optional_import

Keywords = Mapping[str, Any] | None


class Style(NamedTuple):
    """The keywords for each kind of artist, under Matplotlib's full names."""

    scatter: dict[str, Any]
    errorbar: dict[str, Any]
    line: dict[str, Any]
    band: dict[str, Any]

    @classmethod
    def of(cls, scatter: Keywords, errorbar: Keywords, line: Keywords, band: Keywords) -> "Style":
        """Read the four arguments. An alias such as `lw` would clash with a default's name."""
        cbook, lines, collections = (
            optional_import(f"matplotlib.{name}", "Plotting")
            for name in ("cbook", "lines", "collections")
        )
        kinds = (collections.Collection, lines.Line2D, lines.Line2D, collections.Collection)
        given = dict(zip(cls._fields, (scatter, errorbar, line, band), strict=True))
        for name, keywords in given.items():
            if keywords is not None and not isinstance(keywords, Mapping):
                raise TypeError(
                    f"{name}_kwargs must be a dict of Matplotlib keywords, such as "
                    f"{{'color': 'black'}}; got {keywords!r}."
                )
        pairs = zip(given.values(), kinds, strict=True)
        return cls(*(cbook.normalize_kwargs(dict(each or {}), kind) for each, kind in pairs))


def overlaid(defaults: dict[str, Any], keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keywords over the defaults. A default `color` would beat any partial one."""
    if keywords.keys() & {"c", "facecolor", "edgecolor"} and "color" in defaults:
        defaults = defaults.copy()
        colour = defaults.pop("color")
        defaults |= {} if "c" in keywords or "color" in keywords else {"facecolor": colour}
    if "edgecolor" in keywords:
        defaults = {name: value for name, value in defaults.items() if name != "linewidth"}
    return defaults | dict(keywords)


def not_default(defaults: Mapping[str, bool], **keywords: Any) -> dict[str, Any]:
    """Return the keywords that are not at their default, which is None unless it is listed.

    A subclass's `plot` may take only `ax`.
    """
    return {name: value for name, value in keywords.items() if value is not defaults.get(name)}

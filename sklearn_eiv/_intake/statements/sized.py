"""Errors of a named shape, whose size is one number or a bar on each row."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from ..._errors.base import ErrorLaw
from ..._errors.estimated import with_estimated_variance
from ..._errors.model import ErrorModel, known
from ..._errors.parametric import LaplaceBars, LaplaceLaw, NormalBars, NormalLaw
from ..._errors.rivals import SIZE_STEP, with_rival_shapes, with_rival_sizes
from ..._model.support import Trait
from ..._typing import Array
from ..reading.scaling import spread_of
from .base import ErrorStatement, Readings, check_size


class _KeywordOnly:
    """Answers a bare or misnamed size with its spellings, which Python's own message would not."""

    def __new__(cls, *bare: Any, **sizes: Any) -> Self:
        if bare:
            name, size = cls.__name__, bare[0] if np.ndim(bare[0]) == 0 else "..."
            raise TypeError(f"Name the size: write {name}(sd={size}) or {name}(var={size}).")
        for unknown in sorted(sizes.keys() - {"sd", "var", "reliability", "se"}):
            raise TypeError(
                f"{cls.__name__} got an unexpected keyword argument {unknown!r}. It takes one of "
                "sd, var and reliability, and the se of that."
            )
        return super().__new__(cls)


@dataclass(frozen=True, init=False, repr=False)
class _SizedError(_KeywordOnly, ErrorStatement):
    sd: float | None
    var: float | None
    reliability: float | None
    se: float | None

    _law: ClassVar[type[NormalLaw | LaplaceLaw]] = NormalLaw
    _bars: ClassVar[type[NormalBars | LaplaceBars]] = NormalBars
    _shape_traits: ClassVar[tuple[Trait, ...]] = ()

    def __init__(
        self,
        *,
        sd: float | None = None,
        var: float | None = None,
        reliability: float | None = None,
        se: float | None = None,
    ) -> None:
        given = {"sd": sd, "var": var, "reliability": reliability, "se": se}
        self._assign(**{k: None if v is None else check_size(k, v) for k, v in given.items()})
        if len(self._sizes) > 1:
            raise ValueError(
                f"{type(self).__name__} takes only one of sd, var and reliability, but got "
                f"{' and '.join(self._sizes)}. Keep the one that you know, and set the other to "
                "None."
            )
        name, size = next(iter(self._sizes.items()), ("the bars' factor", 1.0))
        if name == "reliability":
            name, size = "1 - reliability", 1 - size
        if self.se and self.se > size * (1 + 1e-9):
            raise ValueError(
                f"se={self.se:g} exceeds the size that it is the standard error of ({name} = "
                f"{size:g}). It is in that size's own units; beside error bars, 0.1 is ±10%. For a "
                "size so loosely known, use sensitivity_analysis."
            )

    def __repr__(self) -> str:
        given = (f"{k}={v!r}" for k, v in self.get_params().items() if v is not None)
        return f"{type(self).__name__}({', '.join(given)})"

    @property
    def _sizes(self) -> dict[str, float]:
        return {k: v for k, v in vars(self).items() if v is not None and k != "se"}

    @property
    def _traits(self) -> set[Trait]:
        traits = {Trait.UNSURE_SIZE: self.se, Trait.ESTIMATED: self._sized_by_the_rows}
        return {*self._shape_traits, *(trait for trait, holds in traits.items() if holds)}

    @property
    def _takes_bars(self) -> bool:
        return not self._sizes

    @property
    def _has_units(self) -> bool:
        return self.reliability is None

    @property
    def _sized_by_the_rows(self) -> bool:
        return self.reliability is not None

    def _model(self, readings: Readings, weights: Array | None) -> ErrorModel:
        if not self._sizes:
            raise ValueError(
                f"{self!r} names a shape but no size. Give it sd=, var= or reliability=, or pass "
                "x_sd= with the data."
            )
        steps = (0, -SIZE_STEP * self.se, SIZE_STEP * self.se) if self.se else (0,)
        if self.reliability is None:
            size, power = (self.var or 0, 0.5) if self.sd is None else (self.sd, 1)
            law, *moved = (self._law(max(size + step, 0) ** power) for step in steps)
            return self._with_rivals(known(law), moved)
        spread = spread_of(readings.w, weights)
        unreliable = (max(1 - self.reliability + step, 0) for step in steps)
        law, *moved = (self._law(spread.sd * part**0.5) for part in unreliable)
        if law.variance == 0:
            return known(law)
        influence = ((readings.w - spread.mean) / spread.sd) ** 2 - 1
        return self._with_rivals(with_estimated_variance(law, influence), moved)

    def _with_bars(self, bars: Array) -> ErrorModel:
        if self._sizes:
            return super()._with_bars(bars)
        step = SIZE_STEP * (self.se or 0)
        factors = (1.0, max(1 - step, 0), 1 + step)
        laws: list[ErrorLaw]
        if bars.min() == bars.max():  # Equal bars are one law, however they were spelt.
            laws = [self._law(float(bars[0]) * factor) for factor in factors]
        else:
            laws = [self._bars(bars, self._law(factor)) for factor in factors]
        return self._with_rivals(known(laws[0]), laws[1:])

    def _with_rivals(self, model: ErrorModel, moved: list[Any]) -> ErrorModel:
        if self.se:
            model = with_rival_sizes(model, moved)
        return with_rival_shapes(model) if Trait.UNSURE_SHAPE in self._shape_traits else model


class NormalError(_SizedError):
    """A normal measurement error.

    Give one of the three sizes, or none if you pass `x_sd` with the data.

    Parameters
    ----------
    sd : float, optional
        The standard deviation of the error, in the units of the readings.
    var : float, optional
        Its variance.
    reliability : float, optional
        var X / var W, in (0, 1]. It has no unit, so it survives a scaler.
    se : float, optional
        The standard error of whichever size is named. With error bars and no size, that of
        their common factor: 0.1 is ±10%. It enters every interval and the test.

    Examples
    --------
    >>> from sklearn_eiv import NormalError
    >>> NormalError(var=445, se=60)
    NormalError(var=445.0, se=60.0)
    """


class LaplaceError(_SizedError):
    """A Laplace (double exponential) measurement error.

    Give one of the three sizes, or none if you pass `x_sd` with the data.

    Parameters
    ----------
    sd : float, optional
        The standard deviation of the error, which is √2 times the Laplace scale.
    var, reliability, se : float, optional
        As for `NormalError`.
    """

    _law, _bars, _shape_traits = LaplaceLaw, LaplaceBars, (Trait.NOT_NORMAL,)


class SymmetricError(_SizedError):
    """An error of known size, of whose shape you know only that it is symmetric.

    Its tails may be anything from the uniform's to heavier than Laplace's. The estimate is that
    of a normal error, and the intervals are widened by how far the other shapes would move it.
    The test rejects only what none of them explains.

    Parameters
    ----------
    sd, var, reliability, se : float, optional
        As for `NormalError`.
    """

    _shape_traits = (Trait.NOT_NORMAL, Trait.UNSURE_SHAPE)

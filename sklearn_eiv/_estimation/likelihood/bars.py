"""What a likelihood loses by taking the true x to be independent of the row's bars."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import stats

from ..._law_of_x.classes import ClassFamily
from ..._model.rows import Rows
from ..._typing import Array
from .density import GivenReading
from .newton import maximise
from .objective import Objective
from .search import Maximum


@dataclass(frozen=True, kw_only=True)
class _WithBars(Objective):
    """The objective whose classes the bars predict too, as covariates do."""

    sizes: Callable[[Rows], Array]

    def given(self) -> Iterable[GivenReading]:
        for one in super().given():
            yield one._replace(predictors=np.vstack([one.predictors, self.sizes(one.rows)]))


def shift_for_the_bars(maximum: Maximum, level: float) -> Array | None:
    """Return how far a law of X that moves with the bars would move the coefficients.

    It is None unless some bars' rank correlation with the readings is significant at this level.
    """
    objective, point, sample = maximum.objective, maximum.point, maximum.objective.sample
    bars = np.hstack([_bars(rows) for rows in sample.blocks()])
    differ = np.ptp(bars, axis=1) > 0
    if sample.is_exact or not any(_follow(each, sample.raw.w, level) for each in bars[differ]):
        return None
    usual = np.array([[np.median(each[each > 0])] for each in bars[differ]])

    def sizes(rows: Rows) -> Array:
        """Return about the log of each bar over the usual one, but bounded."""
        own = _bars(rows)[differ]
        return 2 * (own - usual) / (own + usual)

    n_exact, k = sample.design.n_exact, objective.scatter_place
    family = ClassFamily.of(sample, n_exact + len(usual))
    family = family.with_outliers(0.0) if objective.has_outliers else family
    same = {field.name: getattr(objective, field.name) for field in fields(objective)}
    with_bars = replace(_WithBars(**same, sizes=sizes), family=family)
    rest, tilts = np.split(point.parameters, [len(point.parameters) - 2 * n_exact])
    start = np.r_[rest, np.pad(tilts.reshape(2, -1), ((0, 0), (0, len(usual)))).ravel()]
    other, _ = maximise(with_bars, start, tolerance=0.01)
    return other.parameters[:k] - point.parameters[:k]


def _follow(bars: Array, w: Array, level: float) -> bool:
    return bool(stats.spearmanr(bars, w).pvalue < level)


def _bars(rows: Rows) -> Array:
    x_sd, y_sd = np.sqrt(rows.law.variance), 0.0 if rows.y_sd is None else rows.y_sd
    return np.array([np.broadcast_to(sd, len(rows)) for sd in (x_sd, y_sd)])

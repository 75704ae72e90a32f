"""What a likelihood loses by taking the true x to be independent of the row's bars."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import stats

from ..._kernels.ties import is_constant, with_exact_ties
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
    # A limit's y_sd is often a placeholder, which says only that the row is a limit.
    w, limit = sample.raw.w, sample.raw.limit
    is_read = np.ones(len(w), dtype=bool) if limit is None else limit == 0
    follow = [_follow(bars[0], w, level), _follow(bars[1, is_read], w[is_read], level)]
    if sample.is_exact or not any(follow):
        return None
    usual = np.array([[np.median(each[each > 0])] for each in bars[follow]])

    def sizes(rows: Rows) -> Array:
        """Return about the log of each bar over the usual one, but bounded."""
        own = _bars(rows)[follow]
        if follow[1] and rows.limit is not None:
            own[-1, (rows.limit != 0) & (own[-1] == 0)] = usual[-1, 0]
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
    if len(w) < 3 or is_constant(bars) or is_constant(w):
        return False
    return bool(stats.spearmanr(with_exact_ties(bars), with_exact_ties(w)).pvalue < level)


def _bars(rows: Rows) -> Array:
    x_sd, y_sd = np.sqrt(rows.law.variance), 0.0 if rows.y_sd is None else rows.y_sd
    return np.array([np.broadcast_to(sd, len(rows)) for sd in (x_sd, y_sd)])

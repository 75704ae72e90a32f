"""The data as the mathematics sees them, and how totals over their rows vary under the design."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from .._errors.dependent import SdTable
from .._errors.law import AdditiveLaw, ErrorLaw, Variation
from .._errors.model import ErrorModel
from .._errors.parametric import NormalLaw
from .._kernels.algebra import (
    Factored,
    Projection,
    covariance_root,
    is_sparse_enough,
    squares,
    stacked,
    total,
    weighted,
)
from .._kernels.ordering import at_even_ranks, is_constant, representative_rows
from .._kernels.resources import FEWER_TERMS, even_places, keep_freed_memory, require_room
from .._typing import Array, Index, Values
from .design import Design, Units
from .lattice import ROWS_FOR_A_LATTICE, evened, lattice_step
from .rows import BLOCK, Rows, product

# Values in a block, over all of the arrays that hold one for each term and row.
_BLOCK_VALUES = 2**18
# With no more rows than this for each term, sparse covariates are as quick in full.
_FEW_FOR_EACH_TERM = 4
# Covariates are many once they use up this fraction of the rows, or pass this number; but never
# the first three, whose effect on the correction is lost in the noise of so small a sample.
_MANY_FRACTION, _MANY_NUMBER, ALWAYS_FEW = 1 / 25, 20, 3
# Weighting is suggested once the variances scatter by this fraction of their mean.
_WIDELY = 0.7


@dataclass(frozen=True)
class Sample:
    """A validated sample. It is standardised block by block, so that no copy is held."""

    raw: Rows
    units: Units
    design: Design
    sampling: Sampling
    error: ErrorModel  # in the user's units
    scatter_sd: float | None = None  # beyond `y_sd`, in the user's units, if it is known
    readings: Array | None = None  # (rows, replicates), where W is their mean
    bar_scale: float | None = None  # the bars over the stated ones; None if those are absolute
    # The stated sd at any true values, of each variable whose bars are taken at the adjusted
    # point. Variable 0 is x, the noisy covariates follow, and Y is -1.
    bar_functions: Mapping[int, Callable[[Array], Array]] = field(default_factory=dict)
    y_is_a_count: bool = False  # where it has such a function
    # The probability that each variable's bars hold enough of its errors to harm, if known.
    leaks: Mapping[int, float] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.raw)

    @property
    def size(self) -> float:
        """The number of rows, counting repeats."""
        return self.sampling.size

    @property
    def residual_degrees(self) -> float:
        """The rows less the coefficients."""
        return self.size - self.design.n_free

    @cached_property
    def sharing(self) -> float:
        """The correlation of U² within a cluster, from 0 to 1: the square of that of U.

        Readings that differ by less than their errors must have the rest of those in common.
        """
        if (within := self.sampling.sd_within) is None:
            return 0.0
        unshared = (within / self.units.w_scale) ** 2 / (self.error_variance + 1e-16)
        return max(1 - unshared, 0.0) ** 2

    @property
    def rows_per_reading(self) -> float:
        """Kish's design effect for the errors: a cluster's size, if its rows share one reading."""
        sampling = self.sampling
        per_cluster = (sampling.effective_size or self.size) / (sampling.n_occupied or self.size)
        return 1 + self.sharing * max(per_cluster - 1, 0)

    @property
    def n_readings(self) -> float:
        """The number of independent, equally weighted readings that the rows are worth."""
        return (self.sampling.effective_size or self.size) / self.rows_per_reading

    @property
    def scatter(self) -> float | None:
        """The stated variance of Y about the curve, beyond `y_sd`."""
        return None if self.scatter_sd is None else (self.scatter_sd / self.units.y_scale) ** 2

    @property
    def knows_its_noise(self) -> bool:
        """Whether the residuals have neither a scatter nor a factor of the bars to estimate."""
        return self.scatter_sd is not None and self.bar_scale is None

    @cached_property
    def law(self) -> ErrorLaw:
        """The law of the first row, which has the same tables as any other."""
        return self.raw.law.take(slice(0, 1)).standardised(self.units.w_centre, self.units.w_scale)

    @cached_property
    def has_bars(self) -> bool:
        """Whether the rows' errors in x differ in their stated size."""
        return isinstance(self.law.variance, np.ndarray) and self.law.variance.ndim > 0

    @cached_property
    def bars_differ_widely(self) -> bool:
        """Whether those of x, of y or of a covariate differ enough for weights to pay."""
        raw = self.raw
        variances = [np.asarray(raw.law.variance)] if self.has_bars else []
        if raw.y_sd is not None:
            variances.append(raw.y_sd**2)
        if raw.v_covariance is not None:
            stated = (k for k in range(len(raw.v)) if k not in raw.v_laws)
            variances += map(raw.v_covariance.variance, stated)
        # The mean square is the squared mean plus the variance. SciPy's norm cannot overflow.
        most = np.hypot(1, _WIDELY) / np.sqrt(len(raw))
        return any(linalg.norm(one, check_finite=False) > most * one.sum() for one in variances)

    @cached_property
    def variations(self) -> list[Variation]:
        """The ways in which `law` may be wrong."""
        units = self.units
        return [move.standardised(units.w_centre, units.w_scale) for move in self.error.variations]

    @cached_property
    def error_variance(self) -> float:
        """The mean variance of U, as a fraction of var W."""
        return self.mean_over_laws(lambda law: law.variance)

    @cached_property
    def is_exact(self) -> bool:
        """Whether no term has any error."""
        return self.error_variance == 0 and self.raw.v_covariance is None

    @property
    def y_bars_may_predict_x(self) -> bool:
        """Whether X is in doubt, and `y_sd` differs by row and is no function of a reading."""
        y_sd = self.raw.y_sd
        return not (self.is_exact or y_sd is None or self.bar_functions or is_constant(y_sd))

    @property
    def depends_on_x(self) -> bool:
        """Whether the size of some noisy variable's error follows its true value."""
        return not isinstance(self.raw.law, AdditiveLaw) or bool(self.raw.v_laws)

    @property
    def weights_would_bias(self) -> bool:
        """Whether the errors in x and y both follow the true values, which only readings show."""
        return self.depends_on_x and -1 in self.bar_functions

    @property
    def is_random_sample(self) -> bool:
        """Whether the rows were drawn one by one, with equal chances."""
        return self.sampling.strata is None and self.raw.survey is None

    @property
    def is_simple(self) -> bool:
        """Whether that is so and x alone is noisy, as in resamples."""
        return self.is_random_sample and not self.design.n_noisy

    @property
    def true_x_sd(self) -> float:
        """The estimated sd of X, held above a tenth of the sd of W."""
        return float(np.sqrt(max(1 - self.error_variance, 0.01)))

    @cached_property
    def lattice(self) -> float:
        """The step to which W was rounded; 0 if it was not, or if that adds no error."""
        if not self.error_variance or not (
            isinstance(self.error.sd_function, SdTable) or isinstance(self.law, AdditiveLaw)
        ):
            return 0.0
        some = self.representative_rows(ROWS_FOR_A_LATTICE)
        readings = self.raw.w[some, None] if self.readings is None else self.readings[some]
        return lattice_step(readings, self.raw.law.take(some).variance) / self.units.w_scale

    @cached_property
    def on_lattice(self) -> Sample:
        """The sample with any second rounding of W undone."""
        if not self.lattice:
            return self
        readings = self.raw.w[:, None] if self.readings is None else self.readings
        even = evened(readings, self.error_variance * self.units.w_scale**2 * readings.shape[1])
        return self if even is None else replace(self, raw=replace(self.raw, w=np.nanmean(even, 1)))

    @property
    def has_costly_covariates(self) -> bool:
        """Whether the exact covariates use up enough rows to bias a plain correction."""
        return self.design.n_exact > max(_MANY_FRACTION * self.size, ALWAYS_FEW)

    @property
    def has_many_covariates(self) -> bool:
        """Whether they do, or are too many to be carried as terms."""
        return self.has_costly_covariates or self.design.n_exact > _MANY_NUMBER

    @cached_property
    def is_sparse(self) -> bool:
        """Whether the exact covariates are worth keeping `Factored`."""
        return is_sparse_enough(self.raw.z)

    @cached_property
    def projection(self) -> Projection:
        """The weighted regression on the exact covariates."""
        return Projection(self.raw.z, self.units.z_centre, self.raw.mass)

    @cached_property
    def annihilator(self) -> Array:
        """One less each row's leverage in `projection`: the fraction of its error that is left."""
        weights = 1 if self.raw.weights is None else self.raw.weights
        return np.clip(1 - weights * self.projection.leverage, 0, 1)

    def take(self, index: Index | None = None) -> Rows:
        """Return standardised rows; by default, all."""
        rows = self.raw if index is None else self.raw.take(index)
        require_room("This method", (len(rows), self.design.n_exact), FEWER_TERMS)
        return self.units.standard_rows(rows)

    def places(self, length: int = BLOCK) -> list[slice]:
        """Return the places of blocks, which are the shorter the more terms there are."""
        most = max(_BLOCK_VALUES // (len(self.design) + 1), 1024)
        return even_places(len(self), min(length, most))

    def blocks(self, length: int = BLOCK) -> Iterator[Rows]:
        """Yield the standardised rows in blocks."""
        if len(places := self.places(length)) == 1:
            return iter([self._only_block])
        keep_freed_memory()
        return map(self.take, places)

    def factored_blocks(self, length: int = BLOCK) -> Iterator[Rows]:
        """Yield them with z `Factored` if it is sparse. Each block then has a mixing to repay."""
        design = self.design
        # The other terms of a block take about as much room as a mixing does.
        own = 2 * len(design) ** 2 // (design.n_curve + design.n_noisy)
        if min(len(self), own) <= _FEW_FOR_EACH_TERM * len(design) or not self.is_sparse:
            return self.blocks(length)
        blocks = self.raw.blocks(max(own, BLOCK))
        return (self.units.standard_rows(rows, factored=True) for rows in blocks)

    def by_row(self, measure: Callable[[Rows], Any], factored: bool = False) -> Array:
        """Return a measure of every row, taken block by block. Its last axis runs over the rows."""
        blocks = self.factored_blocks() if factored else self.blocks()
        return np.concatenate([measure(rows) for rows in blocks], axis=-1)

    def numbered_blocks(self, length: int = BLOCK) -> Iterator[tuple[slice, Rows]]:
        """Yield the same blocks, each after its place among the rows."""
        return zip(self.places(length), self.blocks(length), strict=True)

    def with_precision(self, weights: Array | None) -> Sample:
        """Return the sample with a weight on each row for its precision."""
        return replace(self, raw=replace(self.raw, weights=product(self.raw.survey, weights)))

    def with_bars(self, stated: dict[int, Array]) -> Sample:
        """Return the sample with these sds of one reading, for some uncorrelated variables."""
        raw, error = self.raw, self.error
        for variable, stated_sd in stated.items():
            sd = stated_sd * (self.bar_scale or 1.0)
            if variable < 0:
                raw = replace(raw, y_sd=sd if raw.y_readings is None else sd / raw.y_readings**0.5)
            elif variable == 0:
                error = replace(error, law=NormalLaw(1.0).with_bars(sd))
                raw = replace(raw, law=error.law)
            elif raw.v_covariance:
                k = variable - 1
                covariance = raw.v_covariance.with_entries({(k, k): sd**2})
                laws = {other: law for other, law in raw.v_laws.items() if other != k}
                raw = replace(raw, v_covariance=covariance, v_laws=laws)
        return replace(self, raw=raw, error=error)

    def with_bars_times(self, factor: float) -> Sample:
        """Return the sample with every error, and any stated scatter, so many times as wide."""
        raw, error = self.raw, self.error.rescaled(factor)
        scaled = replace(
            raw,
            law=error.law,
            y_sd=None if raw.y_sd is None else factor * raw.y_sd,
            u_covariance=None if raw.u_covariance is None else factor**2 * raw.u_covariance,
            v_covariance=raw.v_covariance and raw.v_covariance.scaled(factor**2),
        )
        scatter_sd, bar_scale = (
            None if size is None else factor * size for size in (self.scatter_sd, self.bar_scale)
        )
        return replace(self, raw=scaled, error=error, scatter_sd=scatter_sd, bar_scale=bar_scale)

    def allowing_for_covariates(self) -> Sample:
        """Return the sample with the fraction of each row's error that the covariates leave."""
        return replace(self, raw=replace(self.raw, annihilator=self.annihilator))

    def without_exact(self) -> Sample:
        """Return the sample as if it had no exact covariates."""
        design, none = self.design, np.empty((0, len(self)))
        origin = None if design.origin is None else np.delete(design.origin, design.exact)
        return replace(
            self,
            raw=replace(self.raw, z=none),
            design=replace(design, n_exact=0, origin=origin),
        )

    def net_of_noisy(self, coef: Array) -> Sample:
        """Return the sample with the noisy covariates' terms taken from Y, and x's law as known."""
        raw, units, none = self.raw, self.units, np.empty(0)
        slopes = units.y_scale * coef[self.design.noisy.start :] / units.v_scale
        theta = np.append(-slopes, 1)[None]
        raw = replace(
            raw,
            y=raw.y - slopes @ (raw.v - units.v_centre[:, None]),
            v=raw.v[:0],
            u_covariance=None if raw.u_covariance is None else theta @ raw.u_covariance,
            v_covariance=None,
            v_laws={},
            influence=None,
        )
        units = replace(units, v_centre=none, v_scale=none)
        design = replace(self.design, n_noisy=0, origin=None)
        return Sample(
            raw, units, design, self.sampling, ErrorModel(raw.law), readings=self.readings
        )

    def subset(self, index: Array) -> Sample:
        """Return some of the rows, which must be independent, in the same units."""
        sampling = Sampling(len(index))
        return replace(self, raw=self.raw.take(index), sampling=sampling, readings=None)

    def thinned(self, n_rows: int) -> Sample | None:
        """Return about so many rows to start a search from, if the sample has many more."""
        if len(self) < 4 * n_rows or 10 * self.design.n_exact > n_rows:
            return None
        some = self.subset(self.representative_rows(n_rows))
        if not self.design.n_exact:
            return some
        # The covariates have unit variance in every direction, unless a rare dummy was missed.
        gram = sum((squares(rows.z, rows.population) for rows in some.blocks()), np.zeros(()))
        return some if np.linalg.eigvalsh(gram)[0] > some.raw.stands_for.sum() / 4 else None

    @property
    def covariate_mix(self) -> Array:
        """One number for each row's exact covariates. Unequal ones do not agree in so odd a mix."""
        return np.cos(np.arange(self.design.n_exact)) @ self.units.z_whitening @ self.raw.z

    def representative_rows(self, n_rows: int) -> Array:
        """Return the places of about so many rows, whatever their order; or of all, if no more."""
        raw = self.raw
        if len(self) <= n_rows:
            return np.arange(len(self))
        columns = [raw.w, raw.y, *raw.v, raw.y_sd, raw.population]
        if self.has_bars:
            columns.append(np.asarray(raw.law.variance))
        if self.design.n_exact:
            columns.append(self.covariate_mix)
        return representative_rows(n_rows, [one for one in columns if one is not None])

    def rows_along_w(self, n_rows: int, offset: float = 0.5) -> Array:
        """Return the places of so many rows at even ranks of W, with its ties in order of Y."""
        y = (self.raw.y - self.units.y_centre) / self.units.y_scale
        return at_even_ranks(n_rows, self.units.standard_w(self.raw.w) + 1e-6 * y, offset)

    def covariance(self, totals: Totals, changes: Array, **options: bool) -> Array:
        """Return the covariance of a mean of scores, allowing for the error's own uncertainty.

        `changes` has a row for each of the `variations`: how far one unit of it moves that mean.
        """
        n_own = len(self.error.from_rows)
        covariance, outside = totals.covariance(changes[:n_own], **options), changes[n_own:]
        return covariance + outside.T @ outside if len(outside) else covariance

    def law_noise(self, changes: Array) -> Array:
        """Return a root of the covariance that the error's uncertainty adds, taken alone."""
        n_own, influence = len(self.error.from_rows), self.raw.influence
        if influence is None:
            return changes
        root = covariance_root(squares(influence, self.raw.counts)) / self.size
        return np.vstack([root @ changes[:n_own], changes[n_own:]])

    @property
    def size_uncertainty(self) -> float:
        """The relative standard error of the errors' variances; 0 if they are known for sure."""
        error = self.error
        growths = [one.inverse_step * (one.growth or error.growth(one)) for one in error.variations]
        return float(np.linalg.norm(self.law_noise(np.reshape(growths, (-1, 1)))))

    @cached_property
    def _only_block(self) -> Rows:
        return self.take()

    def mean_over_laws(self, value: Callable[[ErrorLaw], Values]) -> float:
        """Return the mean over the population of some property of each row's error."""
        if not self.has_bars:
            return float(value(self.law))
        sums = size = 0.0
        for rows in self.raw.blocks(8 * BLOCK):
            weights = product(rows.population, rows.relevance)
            values = np.asarray(value(rows.law.rescaled(1 / self.units.w_scale)))
            sums += float(total(values, weights))
            size += len(rows) if weights is None else weights.sum()
        return float(sums / size)


@dataclass(frozen=True)
class Sampling:
    """Independent rows, or clusters of rows that were drawn within strata.

    Attributes
    ----------
    size
        The number of rows, counting repeats.
    strata
        The stratum of each cluster, or None if the rows are independent.
    repeats
        Where the rows are their own clusters within strata: how many times each occurs.
    effective_size
        With survey weights: Kish's number of equally weighted rows.
    sd_within
        The sd of W within the clusters, in the user's units, if any holds several rows.
    n_occupied
        The number of clusters that hold a row with some weight.
    """

    size: float
    strata: Array | None = None
    repeats: Array | None = None
    effective_size: float | None = None
    sd_within: float | None = None
    n_occupied: int = 0

    @property
    def n_clusters(self) -> int:
        """The number of clusters; 0 where each row was drawn on its own."""
        return 0 if self.strata is None or self.repeats is not None else len(self.strata)

    @property
    def n_units(self) -> float:
        """The number of independent draws: clusters, or else rows."""
        return self.n_clusters or self.size

    def degrees_of_freedom(self, n_coefficients: int) -> float:
        """Return the rows less the coefficients, or the occupied clusters less their strata."""
        n_strata = 0 if self.strata is None else int(self.strata.max()) + 1
        return min(self.size - n_coefficients, (self.n_occupied or self.size) - n_strata)


class Totals:
    """Adds up the rows' scores, block by block, and gives the covariance of their mean.

    The rows' influence on an estimated error law is summed beside them, so that `covariance` can
    count its correlation with the scores.
    """

    def __init__(self, sampling: Sampling, keep_rows: bool = False) -> None:
        self._sampling, self._keep_rows = sampling, keep_rows
        self._total: Array = np.zeros(())
        self._squares: Array = np.zeros(())
        self._units: list[Array] = []
        self._n_scores = 0

    def add(self, rows: Rows, scores: Array) -> None:
        """Add a block's scores, of shape (scores, rows), with their weights in them."""
        self._n_scores, strata = len(scores), self._sampling.strata
        if rows.influence is not None:
            scores = stacked([scores, rows.influence])
        self._total = self._total + total(scores, rows.counts)
        self._squares = self._squares + squares(scores, rows.counts)
        if strata is not None and rows.cluster is not None:
            if not self._units:
                shape = len(strata), len(scores)
                require_room("A covariance by clusters or strata", shape, FEWER_TERMS)
                self._units = [np.zeros((len(scores), len(strata)))]
            counted = weighted(scores, rows.counts) if self._sampling.n_clusters else scores
            add_by_cluster(self._units[0], rows, counted)
        elif self._keep_rows:
            self._units.append(scores.copy())

    @property
    def mean(self) -> Array:
        """The mean of the scores."""
        return self._total[: self._n_scores] / self._sampling.size

    def covariance(
        self, law_changes: Array, *, centred: bool = True, by_design: bool = True
    ) -> Array:
        """Return the covariance of `mean`, given its change with each parameter from the rows.

        Without `by_design` the rows are taken as independent. If not `centred`, it is the
        covariance about zero, which suits scores whose mean is under test.
        """
        sampling, gram = self._sampling, self._squares
        n_units = sampling.n_units if by_design else sampling.size
        if by_design and sampling.strata is not None:
            gram = squares(self._centred_in_strata(sampling.strata), sampling.repeats)
        if centred:
            gram = gram - np.outer(self._total, self._total) / n_units
        if len(law_changes):
            both = np.hstack([np.eye(self._n_scores), law_changes.T])
            gram = both @ gram @ both.T
        return gram / sampling.size**2

    def units(self, law_changes: Array) -> Array:
        """Return the independent parts of `mean`, whose squares sum to its covariance about 0."""
        strata = self._sampling.strata
        units = np.hstack(self._units) if strata is None else self._centred_in_strata(strata)
        own, influence = np.split(units, [self._n_scores])
        return (own + law_changes.T @ influence if len(influence) else own) / self._sampling.size

    def _centred_in_strata(self, strata: Array) -> Array:
        """Return the clusters' totals about their stratum's mean, plus the mean of them all.

        A stratum of m clusters is scaled by the root of m / (m - 1), for the mean that it lost.
        """
        totals, repeats = self._units[0], self._sampling.repeats
        count = np.bincount(strata, repeats)
        means = np.array([np.bincount(strata, row) for row in weighted(totals, repeats)]) / count
        factor = np.sqrt(count / np.maximum(count - 1, 1e-12))
        overall = self._total[:, None] / self._sampling.n_units
        return (totals - means[:, strata]) * np.where(count > 1, factor, 0)[strata] + overall


def add_by_cluster(sums: Array, rows: Rows, values: Array | Factored) -> None:
    """Add each row's values to the column of `sums` that belongs to its cluster."""
    if isinstance(values, Factored):
        sums += values.sums_by_group(np.asarray(rows.cluster), sums.shape[1])
        return
    for target, source in zip(sums, values, strict=True):
        np.add.at(target, np.asarray(rows.cluster), source)

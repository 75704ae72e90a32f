"""How the user's columns become the model's: some are per-row arguments, and some categories."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

from scipy import sparse

from ..._storage import stored_as
from ..._typing import Array
from .arguments import RowArguments
from .arrays import is_category
from .categories import Category
from .from_columns import Sources, columns_in
from .study import Weights
from .table import WORTH_KEEPING_SPARSE, Table

# Every fit forms a few square matrices of this width, and decomposes them.
MAX_COLUMNS = 5000


@stored_as("encoding")
@dataclass(frozen=True)
class Encoding:
    """The user's columns. Each is one column of the model, unless it is among these others."""

    names: tuple[str, ...]
    sources: Sources = ()
    categories: tuple[Category, ...] = ()

    @classmethod
    def of(
        cls, given: Table, sources: Sources, rows: RowArguments, x_name: str | None
    ) -> "Encoding":
        """Return the encoding of a fit's columns. `x_name` serves a lone one that has no label."""
        every = range(len(given))
        names = [str(label) for label in given.labels or []]
        if not all(isinstance(label, str) for label in given.labels or [0]):
            names = [x_name] if x_name and len(every) == 1 else [f"x{k}" for k in every]
        labelled = set(every if given.labels else ()) - columns_in(sources)
        found = [k for k in sorted(labelled) if is_category(given[k])]
        unused = _unused(rows, given.n_rows) if found else None
        encoding = cls(
            tuple(names), sources, tuple(Category.of(k, given[k], unused) for k in found)
        )
        if (width := len(encoding.origins)) > MAX_COLUMNS:
            raise ValueError(
                f"{given.argument} has {width:,} columns, counting one for each level of a "
                f"category, and the limit is {MAX_COLUMNS:,}. Merge rare categories, or pass their "
                "labels as a regressor's clusters."
            )
        return encoding

    @cached_property
    def by_column(self) -> Mapping[int, Category]:
        """The categories, under the user's column."""
        return {category.column: category for category in self.categories}

    @cached_property
    def places(self) -> list[range]:
        """The model's columns that each of the user's gives."""
        widths = dict.fromkeys(columns_in(self.sources), 0)
        widths |= {k: len(category.levels[1:]) for k, category in self.by_column.items()}
        ends = accumulate((widths.get(k, 1) for k in range(len(self.names))), initial=0)
        return [range(*pair) for pair in pairwise(ends)]

    @cached_property
    def origins(self) -> list[int]:
        """The user's column that each of the model's comes from."""
        return [k for k, places in enumerate(self.places) for _ in places]

    def expanded(self, columns: Sequence[int]) -> tuple[int, ...]:
        """Return the model's columns that these of the user's give."""
        return tuple(place for k in columns for place in self.places[k])

    def model_labels(self, labels: Sequence[Any]) -> list[Any]:
        """Return labels for the model's columns, such as ``site[north]``, from the user's."""
        result = [labels[k] for k in self.origins]
        for k, category in self.by_column.items():
            for place, level in zip(self.places[k], category.levels[1:], strict=True):
                result[place] = f"{labels[k]}[{level}]"
        return result

    def table(self, given: Table, rows: RowArguments | None = None) -> Table:
        """Return the model's columns, as numbers. A row of no weight may have any level."""
        if not self.sources and not self.categories:
            return given.as_floats()
        values: Any
        if sparse.issparse(given.values) and not self.categories:
            values = given.as_floats().values[:, self.origins]
        else:
            unused = _unused(rows, given.n_rows) if rows is not None and self.categories else None
            values = _joined(
                [
                    self.by_column[k].dummies(given[k], given.describe(k), unused)
                    if k in self.by_column
                    else given.floats(k)
                    for k in range(len(given))
                    if k not in columns_in(self.sources)
                ]
            )
        labels = self.model_labels(given.labels or range(len(given)))
        return Table(given.argument, values, labels, [given.units[k] for k in self.origins])


def _unused(rows: RowArguments, n_rows: int) -> Array | None:
    return Weights.read(rows.sample_weight, rows.survey_weight, n_rows).unused


def _joined(parts: list[Any]) -> Any:
    """Return vectors and sparse dummies as the values of one `Table`."""
    if sum(part.shape[1] for part in parts if sparse.issparse(part)) > WORTH_KEEPING_SPARSE:
        blocks = [
            part if sparse.issparse(part) else sparse.csc_array(part[:, None]) for part in parts
        ]
        return sparse.csc_array(sparse.hstack(blocks, format="csc"))
    return [c for part in parts for c in (part.toarray().T if sparse.issparse(part) else [part])]

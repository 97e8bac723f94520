"""What a writer is given: a result for each row, after that row's identifiers."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mvarray._extras import require
from mvarray.data._formats._columns import unique_names
from mvarray.data._formats._contents import Identifiers, rows_at_once
from mvarray_backends.tiles import spans


@dataclass(frozen=True)
class Table:
    identifiers: Identifiers
    kept: Sequence[str]
    """The identifiers to write."""
    results: dict[str, np.ndarray]
    """Columns (n,), in memory or mapped."""

    @classmethod
    def of_rows(
        cls, identifiers: Identifiers, rows: np.ndarray, results: dict[str, np.ndarray]
    ) -> "Table":
        """The table of a few ``rows``, in that order. Only their identifiers are held."""
        names, wanted, start = identifiers.names, np.sort(rows), 0
        parts: dict[str, list[Any]] = {name: [] for name in names}
        for batch in identifiers.batches(names) if names else ():
            length = len(batch[names[0]])
            first, last = np.searchsorted(wanted, [start, start + length])
            for name in names:
                parts[name].append(_taken(batch[name], wanted[first:last] - start))
            start += length
        places = np.searchsorted(wanted, rows)
        columns = {name: _taken(_joined(parts[name]), places) for name in names}
        return cls(Identifiers.held(columns), names, results)

    @property
    def names(self) -> list[str]:
        return unique_names([*self.kept, *self.results])

    @property
    def n_rows(self) -> int:
        return len(next(iter(self.results.values())))

    def types(self) -> list[list[Any]]:
        """For each column, an array with no rows from each file that has a part of it."""
        files = self.identifiers.types()
        kept = [[file[name] for file in files] for name in self.kept]
        return [*kept, *([column[:0]] for column in self.results.values())]

    def batches(self) -> Iterator[list[Any]]:
        """The columns, some rows at a time, each as a NumPy or an Arrow array."""
        results, size = self.results.values(), rows_at_once(8 * len(self.results))
        if not self.kept:
            yield from ([column[span] for column in results] for span in spans(self.n_rows, size))
            return
        start = 0
        for batch in self.identifiers.batches(self.kept):
            length = len(batch[self.kept[0]])
            if (start := start + length) > self.n_rows:
                break
            own = [column[start - length : start] for column in results]
            for span in spans(length, size):
                yield [column[span] for column in (*(batch[name] for name in self.kept), *own)]
        if start != self.n_rows:
            raise ValueError("the data have changed since they were read. Run the command again.")


def _taken(column: Any, places: np.ndarray) -> Any:
    return column[places] if isinstance(column, np.ndarray) else as_arrow(column).take(places)


def _joined(parts: list[Any]) -> Any:
    if all(isinstance(part, np.ndarray) for part in parts):
        kinds = {part.dtype.kind for part in parts}
        if len(kinds) == 1:
            return (np.ma if any(map(np.ma.is_masked, parts)) else np).concatenate(parts)
    arrays = list(map(as_arrow, parts))
    kind = common_type(array.type for array in arrays)
    return require("pyarrow", "Joining columns").concat_arrays([a.cast(kind) for a in arrays])


def as_arrow(column: Any) -> Any:
    pyarrow = require("pyarrow", "Joining columns of several types")
    if not isinstance(column, np.ndarray):
        is_view = str(column.type) in ("string_view", "binary_view")  # few functions take those
        return column.cast(f"large_{str(column.type).removesuffix('_view')}") if is_view else column
    if column.dtype.kind == "T":
        return pyarrow.array(column.tolist(), pyarrow.string())
    return pyarrow.array(column if column.dtype.isnative else column.astype(column.dtype.str[1:]))


def common_type(kinds: Iterable[Any]) -> Any:
    """A type for a column that shards store differently. Text holds anything."""
    import pyarrow

    schemas = [pyarrow.schema([("column", kind)]) for kind in dict.fromkeys(kinds)]
    try:
        common = pyarrow.unify_schemas(schemas, promote_options="permissive").types[0]
    except pyarrow.ArrowException:
        return pyarrow.large_string()
    has_integers = any(pyarrow.types.is_integer(schema.types[0]) for schema in schemas)
    would_round = has_integers and pyarrow.types.is_floating(common)
    return pyarrow.large_string() if would_round else common

"""What a writer is given: a result for each row, after that row's identifiers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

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

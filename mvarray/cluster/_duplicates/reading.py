"""Bring chosen rows into memory, in few passes over the data."""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np

from mvarray.cluster._duplicates.matching import Matcher, Piece
from mvarray.data._rows.block import Block, rows_within
from mvarray.data._rows.protocol import Rows
from mvarray_backends.arrays import item_bytes
from mvarray_backends.portable.matrix_tiles import working_bytes
from mvarray_backends.tiles import spans

Result = TypeVar("Result")


class Reader:
    def __init__(self, rows: Rows, matcher: Matcher) -> None:
        self.rows, self.matcher = rows, matcher
        # A search holds a few numbers for each row beside its values.
        row_bytes = matcher.metric.mapped_width(rows.n_columns) * item_bytes(rows.like) + 64
        self.piece_rows = max(1, working_bytes(rows.like) // (8 * row_bytes))
        """The most rows in one piece."""

    def split(self, indices: np.ndarray) -> list[np.ndarray]:
        return [indices[span] for span in spans(len(indices), self.piece_rows)]

    def piece(self, indices: np.ndarray) -> Piece:
        return self.matcher.piece(indices, self.rows.take(indices[None, :]).values)

    def pieces(self, groups: Iterable[np.ndarray]) -> Iterator[Piece]:
        """A piece for each group. Where taking rows costs a pass, several groups share it."""
        if self.rows.resident() is not None:
            yield from map(self.piece, groups)
            return
        for batch in _batches(groups, 2 * self.piece_rows):
            values, stop = self.rows.take(np.concatenate(batch)[None, :]).values, 0
            for indices in batch:
                start, stop = stop, stop + len(indices)
                yield self.matcher.piece(indices, values[:, start:stop, :])
            del values

    def sweep(self, indices: np.ndarray, visit: Callable[[Piece], Result]) -> list[Result]:
        """``visit`` the rows ``indices`` piece by piece, in one pass and wherever they are."""
        each = functools.partial(_visit_block, self.matcher, indices, self.piece_rows // 2, visit)
        return self.rows.reduce(each, operator.add)


def _visit_block(
    matcher: Matcher, indices: np.ndarray, size: int, visit: Callable[[Piece], Result], block: Block
) -> list[Result]:
    own = indices[slice(*np.searchsorted(indices, [block.span.start, block.span.stop]))]
    return [
        visit(matcher.piece(own[span], rows_within(block, own[span]).values))
        for span in spans(len(own), size)
    ]


def _batches(groups: Iterable[np.ndarray], most_rows: int) -> Iterator[list[np.ndarray]]:
    batch: list[np.ndarray] = []
    n_rows = 0
    for group in groups:
        if batch and n_rows + len(group) > most_rows:
            yield batch
            batch, n_rows = [], 0
        batch.append(group)
        n_rows += len(group)
    if batch:
        yield batch

"""All the rows in memory, for a statistic that does not merge."""

import math
from dataclasses import replace

from mvarray.data._checks.gaps import ALLOWED
from mvarray.data._checks.memory import check_memory
from mvarray.data._checks.values import survey_values
from mvarray.data._rows.array import ArrayRows
from mvarray.data._rows.block import Block, join_blocks
from mvarray.data._rows.protocol import Rows
from mvarray_backends.arrays import item_bytes, namespace

_REMEDY = "This call needs all rows at once: pass a sample."


def all_rows(rows: Rows, what: str, bytes_for_work: int = 0) -> Block:
    """One block, if it fits in memory beside ``bytes_for_work`` for each of its values."""
    # A stream's rows are taken, joined, and put in order.
    copies = 0 if rows.resident() is not None else 3 * item_bytes(rows.like)
    check_memory(what, math.prod(rows.shape) * (copies + bytes_for_work), rows.like, _REMEDY)
    return rows.whole()


def replayable(rows: Rows, what: str) -> Rows:
    """``rows``, or a copy in memory if they can be read only once."""
    if not rows.is_read_once:
        return rows
    xp, blocks = namespace(rows.like), []
    for block in rows.blocks():  # a source may fill the same buffer again
        blocks.append(replace(block, values=xp.asarray(block.values, copy=True)))
        n_bytes = block.span.stop * rows.n_columns * item_bytes(rows.like)
        check_memory(what, n_bytes, rows.like, _REMEDY)
    whole = join_blocks(blocks)
    largest, has_gaps = survey_values(whole.values, gaps=ALLOWED)
    found = ArrayRows(whole, (), largest, rows.column_names)
    found.header, found.has_gaps = rows.header, has_gaps
    return found

"""Take rows by index from data in several blocks."""

import numpy as np

from mvarray.data._rows import Block
from mvarray_backends.arrays import cast, compute_dtype, join


def rows_within(block: Block, wanted: np.ndarray) -> Block:
    """The rows of ``block`` among the sorted indices ``wanted`` into the whole data."""
    first, last = np.searchsorted(wanted, [block.span.start, block.span.stop])
    return block.take(wanted[None, first:last] - block.start)


def join_blocks(blocks: list[Block]) -> Block:
    values = [block.values for block in blocks]
    if any(part.dtype != values[0].dtype for part in values):
        values = [cast(part, compute_dtype(part)) for part in values]
    weights = None if blocks[0].weights is None else join([b.weights for b in blocks], axis=1)
    return Block(join(values, axis=1), weights, blocks[0].start)

"""Keep each row's smallest entries in order."""

from typing import Any

import numpy as np

from mvarray_backends.cpu.compiled.jit import kernel, step
from mvarray_backends.cpu.compiled.simd import filled, lanes, lanes_at_most, load, lowest_bit


@step
def _insert(values: np.ndarray, indices: np.ndarray, row: int, value: Any, index: int) -> None:
    place = values.shape[1] - 1
    if value < values[row, place]:
        while place > 0 and value < values[row, place - 1]:
            values[row, place] = values[row, place - 1]
            indices[row, place] = indices[row, place - 1]
            place -= 1
        values[row, place], indices[row, place] = value, index


@kernel
def insert_smallest(
    block: np.ndarray, first_column: int, values: np.ndarray, indices: np.ndarray
) -> None:
    n_columns, width, last = block.shape[1], lanes(block), values.shape[1] - 1
    whole = n_columns - n_columns % width
    for row in range(len(block)):
        for start in range(0, whole, width):
            limit = filled(block, values[row, last])
            bits = lanes_at_most(load(block, row * n_columns + start), limit)
            while bits:
                column = start + lowest_bit(bits)
                _insert(values, indices, row, block[row, column], first_column + column)
                bits &= bits - 1
        for column in range(whole, n_columns):
            _insert(values, indices, row, block[row, column], first_column + column)

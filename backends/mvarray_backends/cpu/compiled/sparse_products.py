"""What the kernels for sparse rows share."""

import numpy as np

from mvarray_backends.cpu.compiled.jit import kernel, step
from mvarray_backends.cpu.compiled.simd import element, filled, fma, lanes, load_wide, store


@step
def multiply(
    values: np.ndarray,
    lines: np.ndarray,
    count: int,
    table: np.ndarray,
    products: np.ndarray,
    end: int,
) -> None:
    """Set ``products[:end]`` to the sum of the first ``count`` ``values`` times their ``lines``.

    The lines of ``table`` are whole float64 vectors.
    """
    width, size, zero, place = table.shape[1], lanes(products), filled(products, 0.0), 0
    while place + 4 * size <= end:
        a, b, c, d = zero, zero, zero, zero
        for i in range(count):
            value, at = filled(products, element(values, i)), element(lines, i) * width + place
            a = fma(value, load_wide(table, at), a)
            b = fma(value, load_wide(table, at + size), b)
            c = fma(value, load_wide(table, at + 2 * size), c)
            d = fma(value, load_wide(table, at + 3 * size), d)
        store(products, place, a)
        store(products, place + size, b)
        store(products, place + 2 * size, c)
        store(products, place + 3 * size, d)
        place += 4 * size
    while place < end:
        a = zero
        for i in range(count):
            at = element(lines, i) * width + place
            a = fma(filled(products, element(values, i)), load_wide(table, at), a)
        store(products, place, a)
        place += size


@kernel
def count_columns(columns: np.ndarray, counts: np.ndarray) -> None:
    for entry in range(len(columns)):
        counts[np.uintp(element(columns, entry))] += 1

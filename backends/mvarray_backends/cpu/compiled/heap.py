"""A priority queue in the first ``count`` rows of an array (., 4).

Rows are ordered by their first three entries, and the fourth goes along.
"""

from typing import Any

import numpy as np

from mvarray_backends.cpu.compiled.jit import step


@step
def _precedes(heap: np.ndarray, a: int, b: int) -> Any:
    column = 0 if heap[a, 0] != heap[b, 0] else 1 if heap[a, 1] != heap[b, 1] else 2
    return heap[a, column] < heap[b, column]


@step
def _swap(heap: np.ndarray, a: int, b: int) -> None:
    for column in range(4):
        heap[a, column], heap[b, column] = heap[b, column], heap[a, column]


@step
def push(heap: np.ndarray, count: int, entry: Any) -> int:
    """Add four floats, and return the new count."""
    heap[count, 0], heap[count, 1], heap[count, 2], heap[count, 3] = entry
    place = count
    while place and _precedes(heap, place, (place - 1) >> 2):
        _swap(heap, place, (place - 1) >> 2)
        place = (place - 1) >> 2
    return count + 1


@step
def pop(heap: np.ndarray, count: int) -> int:
    """Remove the first row, and return the new count. Four children a node mean fewer misses."""
    place: Any = np.intp(0)  # a literal would compile its callees twice
    least = count - 1
    while least != place:
        _swap(heap, place, least)
        place = 0 if least == count - 1 else least
        least = place
        for child in range(4 * place + 1, min(4 * place + 5, count - 1)):
            if _precedes(heap, child, least):
                least = child
    return count - 1

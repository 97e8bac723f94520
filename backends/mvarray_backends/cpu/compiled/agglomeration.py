"""Scan, extend and compact a matrix of costs. The arithmetic is the portable one, bit for bit."""

from typing import Any

import numpy as np

from mvarray_backends.cpu.compiled.jit import kernel, step
from mvarray_backends.cpu.compiled.simd import (
    element,
    filled,
    lanes,
    load,
    min_of,
    minimum,
    where_less,
)
from mvarray_backends.portable.agglomeration import METHODS

_COMPLETE, _AVERAGE, _WEIGHTED, _WARD, _CENTROID = (
    METHODS.index(name) for name in ("complete", "average", "weighted", "ward", "centroid")
)


@step
def least_in_row(costs: np.ndarray, keys: np.ndarray, row: int, stop: int) -> Any:
    """The least other entry before ``stop``, and its key. No branch depends on the order."""
    width, infinity, at = lanes(costs), costs.dtype.type(np.inf), row * costs.shape[1]
    # Whole vectors, but for the one with the row's own entry and for the last.
    barred, whole, own = filled(costs, infinity), stop - stop % width, row - row % width
    bests = best_keys = barred
    for start in range(0, whole, width):
        if start != own:
            offered = load(keys, start)
            values = where_less(offered, barred, load(costs, at + start), barred)
            if_tied = where_less(bests, values, best_keys, minimum(offered, best_keys))
            best_keys = where_less(values, bests, offered, if_tied)
            bests = minimum(values, bests)
    best = min_of(bests)
    best_key = min_of(where_less(filled(costs, best), bests, barred, best_keys))
    for left, right in ((own, min(own + width, whole)), (whole, stop)):
        for j in range(left, right):
            value, key = element(costs, at + j), element(keys, j)
            if value <= best and j != row and key < infinity and (value < best or key < best_key):
                best, best_key = value, key
    return best, best_key


@kernel
def least_costs(
    costs: np.ndarray,
    rows: np.ndarray,
    keys: np.ndarray,
    older_only: bool,
    least: np.ndarray,
    partners: np.ndarray,
) -> None:
    for q in range(len(rows)):
        stop = rows[q] if older_only else len(keys)
        least[q], partners[q] = least_in_row(costs, keys, rows[q], stop)


@step
def merged_row(
    method: int,
    to_a: np.ndarray,
    to_b: np.ndarray,
    pair: Any,
    size_a: Any,
    size_b: Any,
    sizes: np.ndarray,
    out: np.ndarray,
) -> None:
    number = out.dtype.type
    if method == _COMPLETE:
        for j in range(len(out)):
            out[j] = to_a[j] if to_a[j] > to_b[j] else to_b[j]
    elif method == _WARD:
        for j in range(len(out)):
            size = number(sizes[j])
            change = size_b * (to_b[j] - to_a[j]) + size * (to_b[j] - pair)
            out[j] = to_a[j] + change / (size_a + size_b + size)
    else:
        share = size_b / (size_a + size_b) if method in (_AVERAGE, _CENTROID) else number(0.5)
        less = number(0) if method in (_AVERAGE, _WEIGHTED) else share * (number(1) - share) * pair
        for j in range(len(out)):
            out[j] = to_a[j] + share * (to_b[j] - to_a[j]) - less


@step
def _fill(costs: np.ndarray, merges: Any, n_used: int, pairs: Any, left: int, right: int) -> None:
    """The new rows ``pairs`` over the columns ``left`` to ``right``, and their mirror image."""
    first, second, sizes, method = merges
    for t in range(pairs[0], pairs[1]):
        a, b = first[t], second[t]
        to_a, to_b, out = costs[a, left:right], costs[b, left:right], costs[n_used + t, left:right]
        merged_row(method, to_a, to_b, costs[a, b], sizes[a], sizes[b], sizes[left:right], out)
    stride, top = costs.shape[1], n_used + pairs[0]
    if pairs[1] - pairs[0] == 1:
        for j in range(left, right):
            costs[np.uintp(j), np.uintp(top)] = element(costs, top * stride + j)
        return
    for j in range(left, right):
        line = costs[j, top : n_used + pairs[1]]
        for t in range(len(line)):
            line[t] = element(costs, (top + t) * stride + j)


@kernel
def fill_against_old(
    costs: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    sizes: np.ndarray,
    method: int,
    left: int,
    right: int,
    at_once: int,
) -> None:
    n_pairs, merges = len(first), (first, second, sizes, method)
    for start in range(0, n_pairs, at_once):
        pairs = (start, min(start + at_once, n_pairs))
        _fill(costs, merges, len(sizes) - n_pairs, pairs, left, right)


@kernel
def fill_among_new(
    costs: np.ndarray, first: np.ndarray, second: np.ndarray, sizes: np.ndarray, method: int
) -> None:
    n_used, merges = len(sizes) - len(first), (first, second, sizes, method)
    for t in range(len(first)):
        _fill(costs, merges, n_used, (t, t + 1), n_used, n_used + t)
        costs[n_used + t, n_used + t] = 0


@kernel
def gather(costs: np.ndarray, kept: np.ndarray, top: int, bottom: int, out: np.ndarray) -> None:
    for i in range(top, bottom):
        at, line = kept[i] * costs.shape[1], out[i]
        for j in range(len(kept)):
            line[j] = element(costs, at + kept[j])

"""The Gaussian E-step, fused over tiles of rows that stay in cache.

``upper`` and ``lower`` are the whiteners and their transposes (b, k, q, q), or both the diagonals
(b, k, 1, q). One matrix may stand for all k. Sums within a tile have the compute type, and sums
over tiles are float64.

Numba optimises a step again in each function that calls it, so one kernel serves all three
primitives and calls the large steps itself.
"""

import math
from typing import Any

import numpy as np

from mvarray_backends.cpu.compiled.exponential import exp
from mvarray_backends.cpu.compiled.gaussian_steps import (
    GROUP_VECTORS,
    add_diagonal_moments,
    add_full_moments,
    diagonal_squares,
    full_squares,
)
from mvarray_backends.cpu.compiled.jit import kernel, step
from mvarray_backends.cpu.compiled.simd import (
    element,
    filled,
    fma,
    lanes,
    lanes_at_most,
    load,
    lowest_bit,
    maximum,
    minimum,
    store,
    sum_of,
    where_less,
)
from mvarray_backends.cpu.compiled.transposition import block_side, prefetch, transpose_block

_CACHED_COLUMNS = 64  # of a group: 16 kB, which stay in the nearest cache for all components


@step
def _copy_rows(X: np.ndarray, top: int, count: int, rows: np.ndarray) -> None:
    n_columns, width = X.shape[1], lanes(X)
    whole = n_columns // width * width
    for i in range(count):
        at = (top + i) * n_columns
        for column in range(0, whole, width):
            store(rows, i * rows.shape[1] + column, load(X, at + column))
        for column in range(whole, n_columns):
            rows[i, np.uintp(column)] = element(X, at + column)


@step
def _transpose_rows(X: np.ndarray, top: int, count: int, group: np.ndarray) -> None:
    """Fill ``group`` (p, rows) with ``count`` rows, and then with repeats of the last."""
    n_columns, group_rows = group.shape
    side = block_side(X)
    whole = n_columns // side * side if count == group_rows else 0
    for i in range(0, group_rows, side):
        for column in range(0, whole, side):
            at = (top + i) * n_columns + column
            transpose_block(X, at, n_columns, group, column * group_rows + i, group_rows)
    for column in range(whole, n_columns):
        for i in range(group_rows):
            at = (top + min(i, count - 1)) * n_columns + column
            group[np.uintp(column), i] = element(X, at)


@step
def _mark_labels(
    labels: np.ndarray, weights: np.ndarray, count: int, terms: np.ndarray, factors: np.ndarray
) -> None:
    for at in range(0, terms.size, lanes(terms)):
        store(terms, at, filled(terms, 0))
    for i in range(count):
        terms[np.uintp(labels[i]), i] = 1
        factors[i] = weights[i] if weights.size else 1


@step
def _to_log_joint(start: int, offsets: np.ndarray, farthest: float, terms: np.ndarray) -> None:
    limit, minus_half = filled(terms, farthest), filled(terms, -0.5)
    for j in range(len(terms)):
        offset = filled(terms, element(offsets, j))
        for part in range(GROUP_VECTORS):
            at = j * terms.shape[1] + start + part * lanes(terms)
            store(terms, at, fma(minimum(load(terms, at), limit), minus_half, offset))


@step
def _exponentiate(
    count: int, least: float, terms: np.ndarray, tops: np.ndarray, totals: np.ndarray
) -> None:
    """Turn the terms into ratios to each row's top term, and note the tops and the totals."""
    (n_components, tile_rows), group_rows = terms.shape, GROUP_VECTORS * lanes(terms)
    zero, cutoff = filled(terms, 0), filled(terms, least)
    for start in range(0, (count + group_rows - 1) // group_rows * group_rows, lanes(terms)):
        top = load(terms, start)
        for j in range(1, n_components):
            top = maximum(load(terms, j * tile_rows + start), top)
        total = zero
        for j in range(n_components):
            gap = load(terms, j * tile_rows + start) - top
            ratio = where_less(gap, cutoff, zero, exp(maximum(gap, cutoff)))
            store(terms, j * tile_rows + start, ratio)
            total += ratio
        store(tops, start, top)
        store(totals, start, total)


@step
def _add_scores(
    count: int, weights: np.ndarray, tops: np.ndarray, factors: np.ndarray, scores: np.ndarray
) -> None:
    """Add the rows' log-likelihoods and top terms, and turn their totals into factors."""
    excess = classified = 0.0
    if weights.size:
        for i in range(count):
            classified += np.float64(weights[i]) * tops[i]
            excess += np.float64(weights[i]) * math.log(factors[i])
            factors[i] = weights[i] / factors[i]
    else:
        product = 1.0  # totals lie from 1 to k, so one logarithm serves many rows
        for i in range(count):
            classified += tops[i]
            product *= factors[i]
            if product > 1e250:
                excess, product = excess + math.log(product), 1.0
        excess += math.log(product)
        for at in range(0, count, lanes(factors)):
            store(factors, at, filled(factors, 1) / load(factors, at))
    scores[0] += classified + excess
    scores[1] += classified


@step
def _list_members(terms: np.ndarray, factors: np.ndarray, count: int, scratch: Any) -> Any:
    """List the rows whose share, term × factor, is not zero. Return their number and total."""
    shares, members = scratch.shares, scratch.members
    width, n_members, total = lanes(terms), 0, filled(terms, 0)
    every_row = (1 << 2 * width << 2 * width) - 1
    for start in range(0, count, 4 * width):
        bits = 0
        for part in range(4):
            at = start + part * width
            product = load(terms, at) * load(factors, at)
            store(shares, n_members + part * width, product)
            total += product
            bits |= (lanes_at_most(product, filled(terms, 0)) ^ ((1 << width) - 1)) << part * width
        if bits == every_row:
            for i in range(0, 4 * width, lanes(members)):
                store(members, n_members + i, load(scratch.numbers, start + i))
            n_members += 4 * width
            continue
        unpacked = n_members
        while bits:
            position = lowest_bit(bits)
            members[np.uintp(n_members)] = start + position
            shares[np.uintp(n_members)] = element(shares, unpacked + position)
            n_members += 1
            bits &= bits - 1
    return n_members, sum_of(total)


@step
def _transpose_terms(terms: np.ndarray, count: int, out: np.ndarray) -> None:
    (n_components, tile_rows), side = terms.shape, block_side(terms)
    whole = n_components // side * side if count == tile_rows else 0
    for i in range(0, count, side):
        for j in range(0, whole, side):
            at = i * n_components + j
            transpose_block(terms, j * tile_rows + i, tile_rows, out, at, n_components)
    for i in range(count):
        for j in range(whole, n_components):
            out[i, np.uintp(j)] = element(terms, j * tile_rows + i)


@kernel
def pass_over(
    X: np.ndarray,
    weights: np.ndarray,
    labels: np.ndarray,
    parameters: Any,
    limits: Any,
    out: np.ndarray,
    sums: Any,
    scratch: Any,
) -> None:
    """Write the log joint densities of ``X`` (b, n, p) to ``out``, or else add to ``sums``.

    The rows' shares are their posteriors, unless there are ``labels``. What is absent is empty.
    """
    means, upper, lower, offsets = parameters
    scores, counts, first, second = sums
    group, terms, tops, factors, work = scratch
    (n_components, tile_rows), (n_columns, group_rows) = terms.shape, group.shape
    is_diagonal = lower.shape[2] == 1
    at_once = min(n_columns, _CACHED_COLUMNS) if is_diagonal else n_columns
    lines_each = (at_once * GROUP_VECTORS + n_components - 1) // n_components
    for b in range(len(X)):
        rows = X[b]
        for top in range(0, len(rows), tile_rows):
            count = min(tile_rows, len(rows) - top)
            for start in range(0, 0 if labels.size else count, group_rows):
                _transpose_rows(rows, top + start, min(group_rows, count - start), group)
                ahead = (top + start + group_rows) * n_columns
                for left in range(0, n_columns, at_once):
                    span = left, min(left + at_once, n_columns)
                    for j in range(n_components):
                        # Fetching the next group bit by bit hides its wait behind the arithmetic.
                        for _ in range(lines_each):
                            prefetch(rows, ahead)
                            ahead += lanes(X)
                        at, own = j * tile_rows + start, lower[b, min(j, lower.shape[1] - 1)]
                        if is_diagonal:
                            diagonal_squares(group, span, means[b, j], own, terms, at)
                        else:
                            full_squares(group, means[b, j], own, work.gaps, terms, at)
                _to_log_joint(start, offsets[b], limits[0], terms)
            if out.size:
                _transpose_terms(terms, count, out[b, top:])
                continue

            if labels.size:
                _mark_labels(labels[b, top:], weights[b, top:], count, terms, factors)
            else:
                _exponentiate(count, limits[1], terms, tops, factors)
                _add_scores(count, weights[b, top:], tops, factors, scores[b])
            for i in range(count, tile_rows):
                factors[i] = 0
            _copy_rows(rows, top, count, work.rows)
            for j in range(n_components):
                n_members, total = _list_members(terms[j], factors, count, work)
                if n_members == 0:
                    continue
                counts[b, j] += total
                which = min(j, upper.shape[1] - 1)
                mean, own, squared = means[b, j], upper[b, which], second[b, which]
                if is_diagonal:
                    add_diagonal_moments(n_members, mean, own, first[b, j], squared, work)
                else:
                    add_full_moments(n_members, mean, own, first[b, j], squared, work)

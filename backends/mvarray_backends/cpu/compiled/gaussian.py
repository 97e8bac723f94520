"""The Gaussian E-step, fused over tiles of rows that stay in cache.

``upper`` and ``lower`` are the whiteners and their transposes (b, k, q, q), or both the diagonals
(b, k, 1, q). Sums within a tile have the compute type, and sums over tiles are float64.
"""

import math
from typing import Any

import numpy as np

from mvarray_backends.cpu.compiled.exponential import exp
from mvarray_backends.cpu.compiled.gaussian_steps import (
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


@kernel
def _fill_terms(
    X: np.ndarray,
    top: int,
    count: int,
    means: np.ndarray,
    lower: np.ndarray,
    offsets: np.ndarray,
    farthest: float,
    scratch: Any,
) -> None:
    """Fill ``scratch.terms`` (k, tile) with the log joint densities of ``count`` rows."""
    group, terms = scratch.group, scratch.terms
    n_columns, group_rows = group.shape
    lines_each = (group.size // lanes(X) + len(means) - 1) // len(means)
    limit, minus_half = filled(terms, farthest), filled(terms, -0.5)
    for start in range(0, count, group_rows):
        _transpose_rows(X, top + start, min(group_rows, count - start), group)
        ahead = (top + start + group_rows) * n_columns
        for j in range(len(means)):
            # Fetching the next group bit by bit hides its wait behind the arithmetic.
            for _ in range(lines_each):
                prefetch(X, ahead)
                ahead += lanes(X)
            at = j * terms.shape[1] + start
            if lower.shape[1] == 1:
                diagonal_squares(group, means[j], lower[j], terms, at)
            else:
                full_squares(group, means[j], lower[j], scratch.work, terms, at)
            offset = filled(terms, offsets[j])
            for part in range(at, at + group_rows, lanes(terms)):
                store(terms, part, fma(minimum(load(terms, part), limit), minus_half, offset))


@step
def _exponentiate(count: int, least: float, scratch: Any) -> None:
    """Turn the terms into ratios to each row's top term, and note the tops and the totals."""
    terms = scratch.terms
    (n_components, tile_rows), group_rows = terms.shape, scratch.group.shape[1]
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
        store(scratch.tops, start, top)
        store(scratch.factors, start, total)


@step
def _add_scores(count: int, weights: np.ndarray, scores: np.ndarray, scratch: Any) -> None:
    """Add the rows' log-likelihoods and top terms, and turn their totals into factors."""
    tops, factors = scratch.tops, scratch.factors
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
def _list_members(j: int, count: int, scratch: Any) -> Any:
    """List the rows that have a share in component ``j``. Return their number and their total."""
    terms, shares, members = scratch.terms, scratch.shares, scratch.members
    width, n_members, total = lanes(terms), 0, filled(terms, 0)
    for start in range(0, count, 4 * width):
        bits = 0
        for part in range(4):
            at = start + part * width
            product = load(terms, j * terms.shape[1] + at) * load(scratch.factors, at)
            store(scratch.sums, part * width, product)
            total += product
            bits |= (lanes_at_most(product, filled(terms, 0)) ^ ((1 << width) - 1)) << part * width
        while bits:
            position = lowest_bit(bits)
            members[np.uintp(n_members)] = start + position
            shares[np.uintp(n_members)] = element(scratch.sums, position)
            n_members += 1
            bits &= bits - 1
    return n_members, sum_of(total)


@kernel
def _add_moments(
    count: int,
    means: np.ndarray,
    upper: np.ndarray,
    counts: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    scratch: Any,
) -> None:
    """Add a tile's moments, where row i has the share terms[j, i] × factors[i] in component j."""
    for i in range(count, len(scratch.factors)):
        scratch.factors[i] = 0
    for j in range(len(means)):
        n_members, total = _list_members(j, count, scratch)
        if n_members == 0:
            continue
        counts[j] += total
        if upper.shape[1] == 1:
            add_diagonal_moments(n_members, means[j], upper[j], first[j], second[j, 0], scratch)
        else:
            add_full_moments(n_members, means[j], upper[j], first[j], second[j], scratch)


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
def fill_log_joint(
    X: np.ndarray,
    means: np.ndarray,
    lower: np.ndarray,
    offsets: np.ndarray,
    farthest: float,
    out: np.ndarray,
    scratch: Any,
) -> None:
    n_rows, tile_rows = X.shape[1], scratch.terms.shape[1]
    for b in range(len(X)):
        for top in range(0, n_rows, tile_rows):
            count = min(tile_rows, n_rows - top)
            _fill_terms(X[b], top, count, means[b], lower[b], offsets[b], farthest, scratch)
            _transpose_terms(scratch.terms, count, out[b, top:])


@kernel
def add_e_step(
    X: np.ndarray,
    weights: np.ndarray,
    parameters: Any,
    farthest: float,
    least: float,
    sums: Any,
    scratch: Any,
) -> None:
    """Add the rows of ``X`` (b, n, p) to ``sums``. Empty ``weights`` stand for ones."""
    means, upper, lower, offsets = parameters
    scores, counts, first, second = sums
    n_rows, tile_rows = X.shape[1], scratch.terms.shape[1]
    for b in range(len(X)):
        for top in range(0, n_rows, tile_rows):
            count = min(tile_rows, n_rows - top)
            _fill_terms(X[b], top, count, means[b], lower[b], offsets[b], farthest, scratch)
            _exponentiate(count, least, scratch)
            _add_scores(count, weights[b, top:], scores[b], scratch)
            _copy_rows(X[b], top, count, scratch.rows)
            _add_moments(count, means[b], upper[b], counts[b], first[b], second[b], scratch)


@kernel
def add_labelled(
    X: np.ndarray,
    weights: np.ndarray,
    labels: np.ndarray,
    means: np.ndarray,
    upper: np.ndarray,
    sums: Any,
    scratch: Any,
) -> None:
    _, counts, first, second = sums
    terms = scratch.terms
    n_rows, tile_rows = X.shape[1], terms.shape[1]
    for b in range(len(X)):
        for top in range(0, n_rows, tile_rows):
            count = min(tile_rows, n_rows - top)
            for at in range(0, terms.size, lanes(terms)):
                store(terms, at, filled(terms, 0))
            for i in range(count):
                terms[labels[b, top + i], i] = 1
                scratch.factors[i] = weights[b, top + i] if weights.size else 1
            _copy_rows(X[b], top, count, scratch.rows)
            _add_moments(count, means[b], upper[b], counts[b], first[b], second[b], scratch)

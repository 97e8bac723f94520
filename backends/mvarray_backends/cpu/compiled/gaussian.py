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
    where_less,
)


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
    limit, minus_half = filled(terms, farthest), filled(terms, -0.5)
    for start in range(0, count, group_rows):
        for i in range(group_rows):
            at = (top + min(start + i, count - 1)) * n_columns
            for column in range(n_columns):
                group[column, i] = element(X, at + column)
        for j in range(len(means)):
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
    n_components, tile_rows = terms.shape
    zero, cutoff = filled(terms, 0), filled(terms, least)
    for start in range(0, count, lanes(terms)):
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
def _list_members(j: int, count: int, scratch: Any) -> int:
    """List the rows that have a share in component ``j``, with those shares."""
    terms, shares, members = scratch.terms, scratch.shares, scratch.members
    width, n_members = lanes(terms), 0
    for start in range(0, count, 4 * width):
        bits = 0
        for part in range(4):
            at = start + part * width
            product = load(terms, j * terms.shape[1] + at) * load(scratch.factors, at)
            store(scratch.sums, part * width, product)
            bits |= (lanes_at_most(product, filled(terms, 0)) ^ ((1 << width) - 1)) << part * width
        if count - start < 4 * width:
            bits &= (1 << count - start) - 1
        while bits:
            position = lowest_bit(bits)
            members[np.uintp(n_members)] = start + position
            shares[np.uintp(n_members)] = element(scratch.sums, position)
            n_members += 1
            bits &= bits - 1
    return n_members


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
    for j in range(len(means)):
        n_members = _list_members(j, count, scratch)
        if n_members == 0:
            continue
        total = 0.0
        for i in range(n_members):
            total += element(scratch.shares, i)
        counts[j] += total
        if upper.shape[1] == 1:
            add_diagonal_moments(n_members, means[j], upper[j], first[j], second[j, 0], scratch)
        else:
            add_full_moments(n_members, means[j], upper[j], first[j], second[j], scratch)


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
            for i in range(count):
                target = out[b, top + i]
                for j in range(len(target)):
                    target[j] = element(scratch.terms, j * tile_rows + i)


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
            excess = classified = 0.0
            for i in range(count):
                weight = np.float64(weights[b, top + i]) if weights.size else 1.0
                classified += weight * scratch.tops[i]
                excess += weight * math.log(scratch.factors[i])
                scratch.factors[i] = weight / scratch.factors[i]
            scores[b, 0] += classified + excess
            scores[b, 1] += classified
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

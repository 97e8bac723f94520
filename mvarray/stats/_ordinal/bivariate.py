"""The probabilities of a grid's cells under a bivariate normal of correlation ρ = tanh z ≥ 0.

At ρ = 1 a cell's probability is the overlap of its two intervals. The distribution function falls
from there by the integral of the density over the correlation (Plackett 1954). That needs no error
function, and keeps its relative accuracy in the far corners, where one stray row can decide a fit.
"""

import math
from typing import NamedTuple

import numpy as np

from mvarray_backends.arrays import Array, epsilon, from_host, namespace

N_NODES = 32
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(N_NODES)
_NEGLIGIBLE_EXPONENT = 28.0
_LOG_OF_NOTHING = -1e300


class Grid(NamedTuple):
    """m grids of i × j cells, in float64. A corner is at the thresholds h and k."""

    across: Array
    """(m, i + 1, j + 1): (h − k)² / 8."""
    along: Array
    """(m, i + 1, j + 1): (h + k)² / 8."""
    is_finite: Array
    """(m, i + 1, j + 1)"""
    log_overlaps: Array
    """(m, i, j): the cells' log-probabilities at ρ = 1."""


def make_grid(first: np.ndarray, second: np.ndarray, like: Array) -> Grid:
    """From cumulative shares (m, i + 1) and (m, j + 1) on the host, which run from 0 to 1."""
    from scipy.special import ndtri

    xp = namespace(like)
    F, G = from_host(first, like)[:, :, None], from_host(second, like)[:, None, :]
    h, k = from_host(ndtri(first), like)[:, :, None], from_host(ndtri(second), like)[:, None, :]
    is_finite = xp.isfinite(h) & xp.isfinite(k)
    h, k = (xp.where(xp.isfinite(x), x, 0.0) for x in (h, k))
    overlaps = xp.minimum(F[:, 1:, :], G[:, :, 1:]) - xp.maximum(F[:, :-1, :], G[:, :, :-1])
    logs = xp.where(overlaps > 0, xp.log(xp.where(overlaps > 0, overlaps, 1.0)), -math.inf)
    return Grid((h - k) ** 2 / 8, (h + k) ** 2 / 8, is_finite, logs)


def cell_probabilities(grid: Grid, z: Array) -> tuple[Array, Array, Array]:
    """log P (m, i, j) at ``z`` (m,), and P's first and second derivatives by z, each over P."""
    xp, z = namespace(z), z[:, None, None]
    t = xp.exp(-z)  # the root of (1 − ρ) / (1 + ρ)
    A, C = grid.across / (t * t), grid.along * (t * t)
    exponents = xp.where(grid.is_finite, -(A + C + grid.across + grid.along), _LOG_OF_NOTHING)
    # Each of these three is short of the factor exp(exponents), which can underflow.
    falls = _framed(_fall(A[:, 1:-1, 1:-1], C[:, 1:-1, 1:-1], t))
    slope = t / (math.pi * (1 + t * t))
    bends = slope * (2 * (C - A) - xp.tanh(z))

    corners = _corners(exponents)
    scale = xp.maximum(xp.max(corners, axis=0), grid.log_overlaps)
    signs = from_host([1.0, -1.0, -1.0, 1.0], z)[:, None, None, None]
    factors = signs * xp.exp(corners - scale)
    terms = factors * _corners(falls)
    P = xp.exp(grid.log_overlaps - scale) - xp.sum(terms, axis=0)
    P = xp.maximum(P, epsilon(z) * xp.max(xp.abs(terms), axis=0) + 1e-100)  # for empty categories
    first, second = slope * xp.sum(factors, axis=0), xp.sum(factors * _corners(bends), axis=0)
    return xp.log(P) + scale, first / P, second / P


def _fall(A: Array, C: Array, t: Array) -> Array:
    """The integral of exp(A + C − A / x² − C x²) t / (π (1 + t² x²)) over x from 0 to 1.

    Gauss and Legendre's rule covers the part that is not negligible. With x = s⁸ it has enough
    nodes in the step that a small A puts near 0.
    """
    xp = namespace(A)
    half = (1 - (A / (A + C + _NEGLIGIBLE_EXPONENT)) ** (1 / 16)) / 2
    s = 1 - half[..., None] * from_host(1 + _NODES, A)
    x = xp.square(xp.square(s * s))
    x2 = x * x
    heights = xp.exp((1 - x2) * (C[..., None] - A[..., None] / x2)) * x
    heights = heights / (s * (1 + (t * t)[..., None] * x2))
    return (heights @ from_host(8 / math.pi * _WEIGHTS, A)) * half * t


def _framed(inner: Array) -> Array:
    """(m, i, j) with zeros all round."""
    xp = namespace(inner)
    for _ in range(2):
        edge = xp.zeros_like(inner[:, :1, :])
        inner = xp.concat([edge, inner, edge], axis=1).mT
    return inner


def _corners(x: Array) -> Array:
    """(4, m, i, j): the values at each cell's corners, of which the first and last are opposite."""
    return namespace(x).stack([x[:, 1:, 1:], x[:, :-1, 1:], x[:, 1:, :-1], x[:, :-1, :-1]])

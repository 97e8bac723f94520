"""The leading eigenpairs of a positive semi-definite matrix, from its products with a few vectors.

The method is block Lanczos with full reorthogonalisation and thick restarts (Wu and Simon 2000).
Vectors are rows, and the small projected matrix lives on the host.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mvarray_backends.arrays import Array, arange, from_host, full, namespace, to_host
from mvarray_backends.portable.indexing import scatter_assign

# Eigenvalues within so many allowed residuals of each other may be taken for one.
_TIED = 100
_MOST_CONDITION = 64
_FIXED_CHECK_WORK = 2**20


class Operator(NamedTuple):
    times: Callable[[Array], Array]
    """The product with vectors (b, m, size) of the type of ``like``."""
    like: Array
    """(b, size)"""
    error: float
    """The rounding error of a product, as a share of the largest eigenvalue."""
    width: int
    """How many vectors are best multiplied at once."""
    work: int
    """About the arithmetic operations of one product with one vector."""
    most_products: int
    """After so many, a direct solver is the better hope."""

    def across(self, vectors: Array) -> "Operator":
        """With the orthonormal ``vectors`` (b, m, size) projected out."""
        return self._replace(times=lambda x: across(self.times(across(x, vectors)), vectors))


class Pairs(NamedTuple):
    values: np.ndarray
    """(b, k) on the host, falling."""
    vectors: Array
    """(b, k, size)"""


def across(x: Array, basis: Array) -> Array:
    """The part of the rows ``x`` that is at right angles to the orthonormal rows ``basis``."""
    return x - x @ basis.mT @ basis


def leading_pairs(A: Operator, count: int, tolerance: float, floor: np.ndarray) -> Pairs | None:
    """Pairs whose residuals are within ``tolerance`` of their values, or None if that is slow.

    A residual may also be as large as rounding makes it, or as ``floor`` (b, 1).
    """

    def allowed(values: np.ndarray) -> np.ndarray:
        return tolerance * np.abs(values) + A.error * np.abs(values[:, :1]) + floor

    width = A.width
    while (found := _search(A, count, width, allowed)) and width < count:
        # A block finds only as many copies of a repeated eigenvalue as it has vectors.
        values, slack = found.values, allowed(found.values)
        first, last = values[:, : count - width + 1], values[:, width - 1 :]
        fills_block = first - last <= _TIED * slack[:, width - 1 :]
        if not (fills_block & (first - values[:, -1:] > slack[:, -1:])).any():
            break
        width = min(4 * width, count)
    return found


def _search(
    A: Operator, count: int, width: int, allowed: Callable[[np.ndarray], np.ndarray]
) -> Pairs | None:
    xp, (n_problems, size) = namespace(A.like), A.like.shape
    room = min(count + max(2 * count, 10 * width, 40), size - width)
    if room < count + 2 * width:
        return None
    start = np.random.default_rng(0).standard_normal((1, size, width))
    block = xp.linalg.qr(from_host(start, A.like))[0].mT
    block = xp.broadcast_to(block, (n_problems, width, size))
    store, places = full((room, n_problems, size), 0, A.like), arange(room, A.like)
    projected = np.zeros((n_problems, room, room))
    filled = recent = unchecked = 0
    new = block

    for steps_left in reversed(range(A.most_products // width)):
        end = filled + new.shape[1]
        store = scatter_assign(store, places[filled:end], xp.permute_dims(new, (1, 0, 2)))
        basis, filled = xp.permute_dims(store[:end, ...], (1, 0, 2)), end
        block, along, coupling = _step(A, block, basis, recent, projected.max(axis=(1, 2)))
        projected[:, filled - width : filled, recent:filled] = along
        new, recent, unchecked = block, filled - width, unchecked + width * (A.work + size * filled)

        is_full = filled + width > room
        is_due = unchecked > 80 * filled**3 + _FIXED_CHECK_WORK or not steps_left
        if not (is_full or (is_due and filled >= count + 2 * width)):
            continue
        values, turn = np.linalg.eigh(projected[:, :filled, :filled])
        values, turn, unchecked = values[:, ::-1], turn.mT[:, ::-1], 0
        residuals = np.linalg.norm(turn[:, :count, -width:] @ coupling, axis=2)
        if (residuals <= allowed(values[:, :count])).all():
            return Pairs(values[:, :count], from_host(turn[:, :count], basis) @ basis)
        if is_full:
            kept = np.arange(count + (filled - count) // 3)
            new = xp.concat([from_host(turn[:, kept], basis) @ basis, block], axis=1)
            projected[:] = filled = recent = 0
            projected[:, kept, kept] = values[:, kept]
    return None


def _step(
    A: Operator, block: Array, basis: Array, recent: int, largest: np.ndarray
) -> tuple[Array, np.ndarray, np.ndarray]:
    """The next block, and the image of this one in terms of ``basis[recent:]`` and of the next.

    ``largest`` (b,) is the largest entry of the projected matrix so far.
    """
    xp, width = namespace(block), block.shape[1]
    image, near = A.times(block), basis[:, recent:, :]
    along = image @ near.mT
    image = across(image - along @ near, basis)
    both = to_host(xp.concat([along, image @ image.mT], axis=2)).astype(np.float64, copy=False)
    along, (squares, turn) = both[:, :, :-width], np.linalg.eigh(both[:, :, -width:])
    rounding = A.error * np.maximum(largest, np.abs(along).max(axis=(1, 2)))
    if (squares[:, 0] > squares[:, -1] / _MOST_CONDITION + (_MOST_CONDITION * rounding) ** 2).all():
        lengths = np.sqrt(squares)[:, None, :]
        return from_host((turn / lengths).mT, image) @ image, along, turn * lengths

    # Where the image has nearly run out of directions, rounding chooses the missing ones.
    new, triangle = xp.linalg.qr(across(xp.linalg.qr(image.mT)[0].mT, basis).mT)
    if not (np.linalg.svd(to_host(triangle), compute_uv=False) > 0.5).all():
        new = xp.linalg.qr(xp.concat([basis, image], axis=1).mT)[0][:, :, -width:]
    return new.mT, along, to_host(image @ new)

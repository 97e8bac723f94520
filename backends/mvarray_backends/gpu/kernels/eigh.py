"""Jacobi's method on small matrices that stay in registers."""

import triton
import triton.language as tl

_MOST_SWEEPS = tl.constexpr(60)


@triton.jit
def _rotate(A, sine, half_tangent, partners, AXIS: tl.constexpr):
    """Rotate each row or column with its partner, as a small step so that little is rounded."""
    index = tl.broadcast_to(tl.expand_dims(partners, 3 - AXIS), A.shape)
    step = tl.gather(A, index, AXIS) - tl.expand_dims(half_tangent, 3 - AXIS) * A
    return A + tl.expand_dims(sine, 3 - AXIS) * step


@triton.jit(do_not_specialize=["n_matrices", "size"])
def jacobi(
    matrices, values, vectors, n_matrices, size,
    EPSILON: tl.constexpr, TOP_EXPONENT: tl.constexpr, MATRICES: tl.constexpr, SIDE: tl.constexpr,
):  # fmt: skip
    """Step m of a sweep rotates all pairs (i, i xor m) at once. Padding is never rotated.

    A matrix that has converged gets rotations by zero, so it does not depend on its neighbours.
    """
    dtype = values.dtype.element_ty
    own = tl.program_id(0).to(tl.int64) * MATRICES + tl.arange(0, MATRICES)[:, None]
    lines = tl.broadcast_to(tl.arange(0, SIDE)[None, :], (MATRICES, SIDE))
    i, j = tl.arange(0, SIDE)[None, :, None], tl.arange(0, SIDE)[None, None, :]
    size = size.to(tl.int64)
    real = (own < n_matrices) & (lines < size)
    inside = real[:, :, None] & (j < size)
    starts = (own * size * size)[:, :, None]
    A = tl.load(matrices + starts + tl.maximum(i, j) * size + tl.minimum(i, j), inside, other=0)
    largest = tl.max(tl.max(tl.abs(A), axis=2), axis=1)
    exponent = tl.floor(tl.log2(tl.where(largest > 0, largest, 1.0)))
    exponent = tl.minimum(tl.maximum(exponent, -TOP_EXPONENT), TOP_EXPONENT)
    A *= tl.exp2(-exponent)[:, None, None]
    V = tl.where(i == j, 1.0, tl.zeros((MATRICES, SIDE, SIDE), dtype))

    turned = tl.full((MATRICES, SIDE), 1, tl.int32)
    sweeps = 0
    while (tl.max(tl.max(turned, axis=1), axis=0) > 0) & (sweeps < _MOST_SWEEPS):
        turned = tl.zeros((MATRICES, SIDE), tl.int32)
        for step in range(1, SIDE):
            partners, paired = lines ^ step, j == (i ^ step)
            mine = tl.sum(tl.where(i == j, A, 0.0), axis=2)
            theirs = tl.gather(mine, partners, 1)
            coupling = tl.sum(tl.where(paired, A, 0.0), axis=2)
            coupling = 0.5 * (coupling + tl.gather(coupling, partners, 1))
            floor = EPSILON * tl.maximum(0.5 * tl.sqrt(tl.abs(mine * theirs)), EPSILON)
            turn = tl.abs(coupling) > floor
            gap = 0.5 * (mine - theirs)
            reach = tl.abs(gap) + tl.sqrt(gap * gap + coupling * coupling)
            tangent = tl.where(turn, coupling, 0.0) / tl.where(turn, reach, 1.0)
            higher = (gap > 0) | ((gap == 0) & (lines < partners))
            tangent = tl.where(higher, tangent, -tangent)
            secant = tl.sqrt(1 + tangent * tangent)
            sine, half_tangent = tangent / secant, tangent / (1 + secant)
            A = _rotate(A, sine, half_tangent, partners, 1)
            A = _rotate(A, sine, half_tangent, partners, 2)
            A = tl.where(i == j, (mine + tangent * coupling)[:, :, None], A)
            A = tl.where(paired & turn[:, :, None], 0.0, A)
            V = _rotate(V, sine, half_tangent, partners, 2)
            turned |= turn.to(tl.int32)
        sweeps += 1

    found = tl.where(lines < size, tl.sum(tl.where(i == j, A, 0.0), axis=2), float("inf"))
    one, other = found[:, :, None], found[:, None, :]
    ranks = tl.sum(((other < one) | ((other == one) & (j < i))).to(tl.int32), axis=2)
    # An unfinished matrix must not pass for a solved one.
    found = tl.where(tl.max(turned, axis=1)[:, None] > 0, float("nan"), found)
    tl.store(values + own * size + ranks, found * tl.exp2(exponent)[:, None], real)
    tl.store(vectors + starts + i * size + ranks[:, None, :], V, inside)

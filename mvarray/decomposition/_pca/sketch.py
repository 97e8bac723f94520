"""A few rows F (1, r, p) for which FᵀF is the leading part of the covariance matrix.

New rows are stacked under them, and the stack is cut back to its leading directions (Levy and
Lindenbaum 2000). One more row carries the move of the mean (Ross, Lim, Lin and Yang 2008).
"""

import math

import numpy as np

from mvarray.data._rows.block import Block
from mvarray.decomposition._pca.assembly import assemble
from mvarray.decomposition._pca.plan import Plan
from mvarray.decomposition._pca.result import PCAResult
from mvarray.decomposition._pca.solvers import (
    Spectrum,
    leading_spectrum,
    weighted_rows,
    with_right_angles,
)
from mvarray.decomposition._sample import Sample
from mvarray.stats._moments import Moments
from mvarray.stats._scaling import Scaling, common_scaling
from mvarray_backends.arrays import Array, cast, epsilon, join, namespace, to_host


def sketch_rows(count: int) -> int:
    """The spare directions let one that is weak at first gather the variance to be among them."""
    return count + count // 2 + 10


def sketch_of_fit(result: PCAResult, sample: Sample) -> Array:
    correction = sample.correction_factor()[:, :, None]
    return cast(result.loadings.mT, correction.dtype)[None, ...] / correction**0.5


def updated_sketch(
    sketch: Array | None, earlier: Moments | None, blocks: list[Block], merged: Moments, size: int
) -> Array:
    """At most ``size`` rows, for the ``earlier`` rows and the ``blocks``, which are ``merged``."""
    scaling = _scaling(merged)
    stack = _stacked(sketch, earlier, blocks, scaling)
    if stack.shape[1] > stack.shape[2]:
        stack = namespace(stack).linalg.qr(stack)[1]
    return _leading_rows(stack, min(size, stack.shape[1]))[1] * scaling.divisor[:, :1, None]


def fit_to_sketch(sample: Sample, sketch: Array, plan: Plan, count: int) -> PCAResult:
    xp, scaling, eps = namespace(sketch), _scaling(sample.moments), epsilon(sketch)
    variances, leading = _leading_rows(sketch / scaling.divisor[:, :1, None], count)
    total = xp.sum(scaling.variances, axis=1, keepdims=True)
    rest = total - xp.sum(variances, axis=1, keepdims=True)
    found = Spectrum(variances, None, _error(eps), xp.where(rest > 64 * eps * total, rest, 0.0))
    spectrum = with_right_angles(found, leading.mT, sample.rows.like)
    return assemble(sample, scaling, spectrum, np.array([sample.rows.n_columns]), plan)


def _scaling(moments: Moments) -> Scaling:
    return common_scaling(moments, moments.unit)


def _stacked(
    sketch: Array | None, earlier: Moments | None, blocks: list[Block], scaling: Scaling
) -> Array:
    """Scaled rows whose outer products sum to the covariance matrix, but for what was cut."""
    merged, parts = scaling.moments, []
    if sketch is not None and earlier is not None:
        root, unit = (earlier.weight / merged.weight)[:, None] ** 0.5, merged.unit
        move = earlier.origin / unit - merged.origin / unit
        move = move + (earlier.offset * (earlier.unit / unit) - merged.offset)
        parts = [sketch * (root / scaling.divisor)[:, None, :]]
        parts.append((move * scaling.factor * root)[:, None, :])
    for block in blocks:
        tiles = block.tiles(64 * block.values.shape[2])
        parts += [weighted_rows(scaling, tile, merged.unit.dtype) for tile in tiles]
    return join(parts, axis=1)


def _leading_rows(Z: Array, count: int, floor: float | None = None) -> tuple[Array, Array]:
    """The largest eigenvalues (1, count) of Z Zᵀ, and uᵀZ (1, count, p) for their vectors u.

    Those that squaring leaves under half their digits are sought again, in what the others leave.
    """
    xp, eps = namespace(Z), epsilon(Z)
    variances, left, *_ = leading_spectrum(Z @ Z.mT, count)
    values = to_host(variances)[0].astype(np.float64)
    floor = _error(eps) * values[0] if floor is None else floor
    least = math.sqrt(eps) * values[0]
    if least <= floor or values[-1] > least:
        return variances, left.mT @ Z
    n_sound = int(np.count_nonzero(values > least))
    variances, left = variances[:, :n_sound], left[:, :, :n_sound]
    sound = left.mT @ Z
    others = _leading_rows(Z - left @ sound, count - n_sound, floor)
    return xp.concat([variances, others[0]], axis=1), xp.concat([sound, others[1]], axis=1)


def _error(eps: float) -> float:
    """What a sound direction can leak into the others, as a share of the largest variance."""
    return 16 * eps * math.sqrt(eps)

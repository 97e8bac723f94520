"""Where the sufficient statistics of successive E-steps are heading."""

from collections.abc import Sequence
from typing import TypeAlias

from mvarray._batches import trailing
from mvarray.mixture._em import Summary
from mvarray.mixture._gaussian.components import GaussianComponents, Gaussians
from mvarray_backends.arrays import Array, device, epsilon, namespace

Visit: TypeAlias = tuple[Summary, Gaussians]
"""An E-step, and the components that its statistics are whitened by."""
_Sums: TypeAlias = tuple[Array, Array, Array]

_LARGEST_CHANGE = 0.5  # of a component, in its own units. Counts and variances stay positive.


def extrapolate(
    components: GaussianComponents, visits: Sequence[Visit], reach: Array
) -> tuple[Summary, Array]:
    """The last of three summaries, moved on by a leap, and that leap's length (b,).

    With the first and second differences r and v of the statistics s₀, s₁, s₂, a leap of length a
    ends at s₀ + 2a r + a² v. That is s₂ for a = 1, and the limit for a = |r| / |v| if the
    differences shrink at one rate. ``reach`` (b,) bounds a.
    """
    (summary, frame), weight_scale = visits[2], components.units.weight_scale
    xp, k = namespace(reach), frame.means.shape[1]
    s0, s1 = (_restated(visit, frame, components.units.scale) for visit in visits[:2])
    s2 = (summary.counts, *summary.statistics)
    r = tuple(b - a for a, b in zip(s0, s1, strict=True))
    v = tuple(c - b - step for b, c, step in zip(s1, s2, r, strict=True))
    is_tied = components.model == ("E", "E", "E")
    identity = None
    if not components.model.is_diagonal:
        identity = xp.eye(frame.means.shape[2], dtype=reach.dtype, device=device(reach))

    def ordinary(sums: Array) -> Array:  # whose square is in range
        return sums if weight_scale is None else sums * trailing(weight_scale, sums)

    def squares(change: Sequence[Array]) -> Array:
        """Each component's, roughly by the information in rows whose labels are known."""
        counts, first, second = map(ordinary, change)
        found = xp.sum(first * first, axis=2)
        if not is_tied:  # a tied covariance follows from the counts and the means
            expected = trailing(counts[:, :k], second)
            excess = second - (expected if identity is None else expected * identity)
            found = found + xp.sum(excess * excess, axis=tuple(range(2, second.ndim)))
        if components.noise is not None:
            found = xp.concat([found, xp.zeros_like(counts[:, k:])], axis=1)
        return (found + counts * counts) / sizes

    sizes, one = ordinary(summary.counts) + epsilon(reach) ** 2, xp.ones_like(reach)
    along, across = (xp.sum(squares(change), axis=1) for change in (r, v))
    length = xp.minimum(xp.maximum(xp.sqrt(along / (across + epsilon(reach) ** 4)), one), reach)
    linear, quadratic = 2 * (length - one), length * length - one
    jump = [trailing(linear, a) * a + trailing(quadratic, b) * b for a, b in zip(r, v, strict=True)]
    excess = xp.maximum(xp.sqrt(squares(jump) / sizes) / _LARGEST_CHANGE, one[:, None])
    if is_tied:  # their second moments may come added up
        excess = xp.maximum(excess, xp.max(excess[:, :k], axis=1, keepdims=True))
    counts, first, second = (
        own + change / trailing(excess[:, : own.shape[1]], own)
        for own, change in zip(s2, jump, strict=True)
    )
    return summary._replace(counts=counts, statistics=(first, second)), length


def _restated(visit: Visit, frame: Gaussians, scale: Array) -> _Sums:
    """The sums of ``visit`` as if the components ``frame`` had whitened its rows."""
    summary, own = visit
    xp, (first, second) = namespace(scale), summary.statistics
    counts, whiteners = summary.counts[:, : first.shape[1], None], frame.factors.whiteners
    gaps = (own.means - frame.means) * scale[:, None, None]
    if whiteners.ndim == 3:
        factors, shifts = whiteners * own.factors.roots, whiteners * gaps
        turned = factors * first
        first = turned + counts * shifts
        return summary.counts, first, factors * factors * second + shifts * (turned + first)
    factors, shifts = whiteners.mT @ own.factors.roots, gaps[..., None, :] @ whiteners
    turned = factors @ first[..., None]
    moved = turned + counts[..., None] * shifts.mT
    cross = moved * shifts + (turned * shifts).mT
    if second.shape[1] < cross.shape[1]:
        cross = xp.sum(cross, axis=1, keepdims=True)
    return summary.counts, moved[..., 0], factors @ second @ factors.mT + cross

"""Sums of the values that share a bin."""

from mvarray_backends.arrays import Array, arange, full, namespace
from mvarray_backends.dispatch import primitive


@primitive
def binned_sums(values: Array, bins: Array, n_bins: int) -> Array:
    """For each row of ``values`` (k, m), the sums (k, n_bins) by ``bins`` (m,), with m ≥ 1."""
    xp, (n_rows, length) = namespace(values), values.shape
    order = xp.argsort(bins, stable=True)
    bins, sums = xp.take(bins, order), xp.take(values, order, axis=1)
    # Each round doubles the stretch of its bin that an entry has summed, from itself onwards.
    reach = 1
    while reach < length and bool(xp.any(same := bins[reach:] == bins[:-reach])):
        ahead = xp.where(same, sums[:, reach:], 0.0)
        sums = sums + xp.concat([ahead, full((n_rows, reach), 0, values)], axis=1)
        reach *= 2
    wanted = arange(n_bins, bins)
    firsts = xp.searchsorted(bins, wanted)
    firsts = xp.where(firsts < length, firsts, 0)
    return xp.where(xp.take(bins, firsts) == wanted, xp.take(sums, firsts, axis=1), 0.0)

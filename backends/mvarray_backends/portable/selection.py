"""The smallest entries of each row."""

from mvarray_backends.arrays import Array, arange, namespace
from mvarray_backends.dispatch import primitive

_MOST_PASSES = 16  # beyond this, one sort is cheaper than a pass for each entry


@primitive
def keep_smallest(
    block: Array, first_column: int, values: Array, indices: Array
) -> tuple[Array, Array]:
    """Merge ``block`` (b, n, m) into each row's smallest ``values`` (b, n, k), which ascend.

    ``indices`` (b, n, k) holds their columns. Those of ``block`` count from ``first_column``.
    Of equal values the earlier comes first. The caller gives up ``values`` and ``indices``.
    """
    xp = namespace(block)
    k = values.shape[2]
    pool = xp.concat([values, block], axis=2)
    if k > _MOST_PASSES:
        order = xp.argsort(pool, axis=2, stable=True)[:, :, :k]
        smallest = xp.take_along_axis(pool, order, axis=2)
    else:
        places: list[Array] = []
        every_place, found = arange(pool.shape[2], block), []
        for _ in range(k):
            if places:
                pool = xp.where(every_place == places[-1], xp.inf, pool)
            places.append(xp.argmin(pool, axis=2, keepdims=True))
            found.append(xp.take_along_axis(pool, places[-1], axis=2))
        order, smallest = xp.concat(places, axis=2), xp.concat(found, axis=2)
    kept = xp.take_along_axis(indices, xp.where(order < k, order, 0), axis=2)
    return smallest, xp.where(order < k, kept, order + (first_column - k))

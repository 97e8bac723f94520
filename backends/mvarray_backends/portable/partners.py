"""The cheapest partner of a cluster that is known by a centre, without a matrix of costs."""

from mvarray_backends.arrays import Array, arange, cast, item_bytes, join, namespace
from mvarray_backends.dispatch import primitive
from mvarray_backends.portable.indexing import scatter_assign
from mvarray_backends.portable.nearest import rounding_slack
from mvarray_backends.tiles import tiles


@primitive
def cheapest_partners(
    coarse: Array,
    high: Array,
    low: Array,
    spreads: Array,
    shares: Array,
    groups: Array,
    keys: Array,
    queries: Array,
    older_only: bool,
) -> tuple[Array, Array]:
    """For each of the slots ``queries`` (q,): the least cost of a partner, and that partner's key.

    The centres are ``high + low`` (m, p), a number and its rounding error. ``coarse`` (m, p) is
    the same, rounded after a common shift: its products only rule partners out. In the widest
    float, which ``spreads`` (m,) and ``shares`` (m,) have, the cost between i and j is::

        (|centre[i] − centre[j]|² + spreads[i] + spreads[j]) / (shares[i] + shares[j])

    A partner is of another of the ``groups`` (m,), has a key (m,) that is not negative, and with
    ``older_only`` is in an earlier slot. Of equal costs the lowest key wins. A query with no
    candidate gets an infinite cost. Makes one host read.
    """
    xp = namespace(coarse)
    n_slots, n_columns = coarse.shape
    slots, retired = arange(n_slots, coarse), keys < 0

    def barred(own: Array) -> Array:
        others = retired | (xp.take(groups, own)[:, None] == groups)
        return others | (slots >= own[:, None]) if older_only else others

    def exact(own: Array, rivals: Array | None) -> Array:
        """Costs (t, 1) to one rival each, or (t, m) to all."""
        mine, theirs = [], []
        for x in (high, low, spreads, shares):
            mine.append(cast(xp.take(x, own, axis=0), spreads.dtype)[:, None, ...])
            other = x[None, ...] if rivals is None else xp.take(x, rivals, axis=0)[:, None, ...]
            theirs.append(other)
        gaps = (mine[0] - theirs[0]) + (mine[1] - theirs[1])
        return (xp.sum(gaps * gaps, axis=2) + (mine[2] + theirs[2])) / (mine[3] + theirs[3])

    # Shrunken terms make each estimate a lower bound of the true cost.
    terms = (1 - rounding_slack(coarse)) * (xp.vecdot(coarse, coarse) + cast(spreads, coarse.dtype))
    narrow_shares = cast(shares, coarse.dtype)
    found = []
    for span in tiles(queries.shape[0], 4 * n_slots * item_bytes(coarse), coarse):
        own = queries[span]
        bounds = (-2 * xp.take(coarse, own, axis=0)) @ xp.matrix_transpose(coarse)
        bounds += terms
        bounds += xp.take(terms, own)[:, None]
        bounds /= xp.take(narrow_shares, own)[:, None] + narrow_shares
        bounds = xp.where(barred(own), xp.inf, bounds)
        rivals = xp.argmin(bounds, axis=1)
        alone = xp.isinf(xp.take_along_axis(bounds, rivals[:, None], axis=1))
        costs = xp.where(alone, xp.inf, exact(own, rivals))
        doubt = ~alone[:, 0] & (xp.count_nonzero(bounds <= cast(costs, bounds.dtype), axis=1) != 1)
        found.append((costs[:, 0], xp.take(keys, rivals), doubt))
    costs, partners, doubt = (join(list(parts), axis=0) for parts in zip(*found, strict=True))

    (doubtful,) = xp.nonzero(doubt)
    least, winners = [], []
    for span in tiles(doubtful.shape[0], 3 * n_slots * n_columns * item_bytes(spreads), coarse):
        own = xp.take(queries, doubtful[span])
        block = xp.where(barred(own), xp.inf, exact(own, None))
        least.append(xp.min(block, axis=1))
        winners.append(xp.min(xp.where(block == least[-1][:, None], keys, xp.max(keys)), axis=1))
    if not least:
        return costs, partners
    costs = scatter_assign(costs, doubtful, join(least, axis=0))
    return costs, scatter_assign(partners, doubtful, join(winners, axis=0))

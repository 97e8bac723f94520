"""Two rows to start from in each of many groups, by the laws of "random" and "k-means++".

A group's draws follow from its key alone, so they are the same whichever groups are drawn with it.
"""

import numpy as np

from mvarray_backends.arrays import Array, from_host, namespace, to_host
from mvarray_backends.groups import Groups
from mvarray_backends.portable.bisection import member_squares
from mvarray_backends.portable.indexing import take_rows
from mvarray_backends.portable.seeding import tie_factor
from mvarray_backends.sparse.csr import dense_rows_at
from mvarray_backends.sparse.values import SparseValues
from mvarray_backends.tiles import read_rows

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MIXERS = ((30, np.uint64(0xBF58476D1CE4E5B9)), (27, np.uint64(0x94D049BB133111EB)))


def derived_keys(keys: np.ndarray, first: int, count: int) -> np.ndarray:
    """(m, count): outputs of SplitMix64 (Steele, Lea and Flood 2014) from the seeds ``keys``."""
    bits = keys[:, None] + np.arange(first + 1, first + count + 1, dtype=np.uint64) * _GOLDEN
    for shift, factor in _MIXERS:
        bits = (bits ^ (bits >> shift)) * factor
    return bits ^ (bits >> 31)


def random_pairs(X: Array, groups: Groups, shares: np.ndarray) -> Array:
    """Unequal rows (m, 2, p) if a group has any, drawn by weight with ``shares`` (m, 3)."""
    chosen = _draw(groups, groups.weights, shares[:, :2])
    pairs = points_at(X, groups.members[chosen])
    xp = namespace(pairs)
    (again,) = to_host(xp.all(pairs[:, 0, :] == pairs[:, 1, :], axis=1)).nonzero()
    if not len(again):
        return pairs
    some = groups.take(again)
    are_apart = _squares(X, some, groups.members[chosen[again, :1]]) > 0
    redrawn = _draw(some, _weighted(some, are_apart), shares[again, 2:])[:, 0]
    chosen[again, 1] = groups.edges[again] + redrawn - some.edges[:-1]
    return points_at(X, groups.members[chosen])


def plusplus_pairs(X: Array, groups: Groups, shares: np.ndarray) -> Array:
    """A row drawn by weight, and the better of two drawn by their squared distance from it."""
    firsts = groups.members[_draw(groups, groups.weights, shares[:, :1])]
    closest = _squares(X, groups, firsts)
    trials = groups.members[_draw(groups, _weighted(groups, closest), shares[:, 1:])]
    lowered = (np.minimum(closest, _squares(X, groups, trial[:, None])) for trial in trials.T)
    one, other = (np.add.reduceat(_weighted(groups, x), groups.edges[:-1]) for x in lowered)
    seconds = np.where(one <= other * tie_factor(X), *trials.T)
    return points_at(X, np.column_stack([firsts, seconds]))


def points_at(X: Array, indices: np.ndarray) -> Array:
    """The rows at the host ``indices`` (m, k), as centres (m, k, p)."""
    if isinstance(X, SparseValues):
        points = dense_rows_at(X.matrix, indices.ravel())
    else:
        points = read_rows(take_rows(X, from_host(indices.reshape(1, -1), X)), slice(None))
    return namespace(points).reshape(points, (*indices.shape, -1))


def _squares(X: Array, groups: Groups, indices: np.ndarray) -> np.ndarray:
    return to_host(member_squares(X, groups, points_at(X, indices))).astype(np.float64, copy=False)


def _weighted(groups: Groups, masses: np.ndarray) -> np.ndarray:
    return masses.astype(float, copy=False) if groups.weights is None else masses * groups.weights


def _draw(groups: Groups, chances: np.ndarray | None, shares: np.ndarray) -> np.ndarray:
    """Places (m, t) among the members, for ``shares`` in (0, 1) of each group's ``chances``."""
    starts = groups.edges[:-1]
    if chances is None:
        return starts[:, None] + (shares * groups.sizes[:, None]).astype(np.intp)
    # One running sum serves all groups if each counts for about 1 in it.
    totals = np.add.reduceat(chances, starts)
    running = np.zeros(len(chances) + 1)
    (chances / np.where(totals > 0, totals, 1).repeat(groups.sizes)).cumsum(out=running[1:])
    low, high = running[starts, None], running[groups.edges[1:], None]
    targets = np.minimum(low + shares * (high - low), np.nextafter(high, 0))
    return np.where(high > low, running.searchsorted(targets, "right") - 1, starts[:, None])

"""Merge equal rows in a few rounds, where the general loops would take one for each row."""

from collections.abc import Callable

import numpy as np

from mvarray.cluster._hierarchy.merges import Merges, roots


def merge_duplicates(
    costs: np.ndarray,
    partners: np.ndarray,
    merge: Callable[[np.ndarray, np.ndarray], None],
    record: Merges,
) -> int:
    """Given every row's first search, ``merge`` the equal rows. Return the number of merges.

    Equal rows give the same union in any order. So they pair off as in a tournament, while the
    start of ``record`` gets the order of the tie rule: each joins the first of its kind in turn.
    """
    rows = np.arange(len(costs))
    firsts = roots(np.where((costs == 0) & (partners < rows), partners, rows))
    members = np.argsort(firsts, kind="stable")
    ranks = rows - np.searchsorted(firsts[members], firsts[members])
    step = 1
    while len(later := np.flatnonzero(ranks % (2 * step) == step)):
        merge(members[later - step], members[later])
        step *= 2
    copies = members[ranks > 0]
    done = slice(0, len(copies))
    record.lower[done], record.higher[done], record.costs[done] = firsts[copies], copies, 0
    return len(copies)

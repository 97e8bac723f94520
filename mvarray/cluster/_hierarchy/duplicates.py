"""Merge equal rows in a few rounds, where the general loops would take one for each row."""

import numpy as np

from mvarray_backends.portable.forests import roots
from mvarray_backends.portable.merging import NeighborGraph


def merge_duplicates(graph: NeighborGraph) -> None:
    """Given every row's first search, merge the equal rows.

    Equal rows give the same union in any order. So they pair off as in a tournament, while the
    graph's record gets the order of the tie rule: each joins the first of its kind in turn.
    """
    costs, partners = graph.cost, graph.partner
    if np.count_nonzero(costs) == len(costs):
        return
    rows = np.arange(len(costs))
    firsts = roots(np.where((costs == 0) & (partners < rows), partners, rows))
    members = np.argsort(firsts, kind="stable")
    ranks = rows - np.searchsorted(firsts[members], firsts[members])
    step = 1
    while len(later := np.flatnonzero(ranks % (2 * step) == step)):
        graph.merge(members[later - step], members[later], np.zeros(len(later)))
        step *= 2
    copies = members[ranks > 0]
    lower, higher, _ = graph.merges
    lower[: len(copies)], higher[: len(copies)] = firsts[copies], copies

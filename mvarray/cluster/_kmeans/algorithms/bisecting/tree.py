"""Grow the tree of splits: always the cluster of the highest score next, yet many at once.

No cluster scores higher than its parent, and its split depends on nothing but its rows and its
path from the root. So k − 1 splits in turn are those of the k − 1 highest scores in the whole tree.
A round splits all leaves that are likely to be among them, and the spare splits are dropped.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from mvarray._reporting import warn_convergence
from mvarray.cluster._kmeans.algorithms.bisecting.halves import GroupedLloyd, Splitting, measured
from mvarray.cluster._kmeans.starts.pairs import derived_keys
from mvarray.cluster._kmeans.starts.plusplus import drawing_order
from mvarray_backends.arrays import Array, namespace, on_accelerator, to_host
from mvarray_backends.groups import Groups, owner_order, ranges
from mvarray_backends.sparse.values import SparseValues, stored_width
from mvarray_backends.tiles import read_rows, tiles

Strategy: TypeAlias = Literal["biggest_inertia", "largest_cluster"]

_BYTES_PER_COLUMN = 96  # of a group's centres, sums and planes
_LEAF, _WHOLE = -1, -2


class Nodes(NamedTuple):
    """Clusters, on the host. The root is node 0, and split s makes the nodes 2s + 1 and 2s + 2."""

    start: np.ndarray
    """Where its rows begin in the tree's ``order``."""
    size: np.ndarray
    total: np.ndarray
    inertia: np.ndarray
    scatter: np.ndarray
    """The inertia around the exact mean. Rounding does not put it above the parent's."""
    key: np.ndarray
    split: np.ndarray
    """The number of its split. It is negative for a leaf, also one that 2-means left whole."""
    n_iter: np.ndarray
    converged: np.ndarray


class Tree:
    """Of the rows ``X`` (1, n, p) in working units, with host ``weights`` (n,) of at most 1."""

    def __init__(
        self, X: Array, weights: np.ndarray | None, splitting: Splitting, seed: int
    ) -> None:
        if not isinstance(X, SparseValues) and not on_accelerator(X):  # for the kernels
            xp = namespace(X)
            X = xp.reshape(xp.reshape(read_rows(X, slice(None)), (-1,)), X.shape)
        self._X, self._weights, self._splitting = X, weights, splitting
        # Splits that are probably spare are still made where they cost less than another round.
        self._most_spare_work = (
            0 if callable(splitting.init) else 2 ** (22 if on_accelerator(X) else 15)
        )
        self.order = drawing_order(X, unless_many=True)[0]
        """The rows, leaf by leaf from the left."""
        self.pairs: list[Array] = []
        """The centres (m, 2, p) of the splits, batch by batch."""
        whole = np.zeros(1, np.intp), np.array([X.shape[1]])
        self.mean, root = measured(X, Groups(self.order, whole[1], self._weights_of(self.order)))
        figures = [x[:, 0] for x in (root.totals, root.scatters, root.scatters)]
        self.nodes = _leaves(*whole, figures, np.array([seed], np.uint64))

    def grow(
        self, n_splits: int, strategy: Strategy, advance: Callable[[int], None] | None = None
    ) -> np.ndarray:
        """The nodes that ``n_splits`` splits in turn would take, or all that can be split."""
        n_shown = 0
        while True:
            nodes = self.nodes
            (open_,) = ((nodes.split >= 0) | _can_split(nodes)).nonzero()
            scores = (nodes.inertia if strategy == "biggest_inertia" else nodes.total)[open_]
            ranking = np.lexsort((nodes.start[open_], -scores))[:n_splits]  # the leftmost of equals
            best, scores = open_[ranking], scores[ranking]
            (places,) = (nodes.split[best] < 0).nonzero()
            if advance is not None:
                advance(max(0, len(best) - len(places) - n_shown))
                n_shown = max(n_shown, len(best) - len(places))
            if not len(places):
                return best
            leaves, n_likely = best[places], _likely(places, scores[places], n_splits)
            if nodes.size[leaves[n_likely:]].sum() * self._X.shape[2] > self._most_spare_work:
                leaves = leaves[:n_likely]
            self._split(leaves)

    def grow_whole(self) -> np.ndarray:
        """Split until the rows of each leaf are equal, and keep no centres."""
        while len(leaves := _can_split(self.nodes).nonzero()[0]):
            self._split(leaves)
            self.pairs.clear()
        return (self.nodes.split >= 0).nonzero()[0]

    def warn_if_unconverged(self, split_nodes: np.ndarray) -> None:
        if n_short := np.count_nonzero(~self.nodes.converged[split_nodes]):
            warn_convergence(
                f"{GroupedLloyd.unconverged.format(self._splitting.max_iter)}, in {n_short} of "
                f"{len(split_nodes)} splits. Raise max_iter or tol."
            )

    def _weights_of(self, members: np.ndarray) -> np.ndarray | None:
        return None if self._weights is None else self._weights[members]

    def _split(self, leaves: np.ndarray) -> None:
        nodes, children = self.nodes, []
        n_splits = len(nodes.start) // 2
        width = self._X.shape[2]
        if self._splitting.narrows(self._X):  # but a few bytes go to every column
            width = min(
                width, width // 8 + int(nodes.size[leaves].max()) * stored_width(self._X) // 2
            )
        for span in tiles(len(leaves), _BYTES_PER_COLUMN * width, self._X):
            some = leaves[span]
            starts, sizes = nodes.start[some], nodes.size[some]
            slots = ranges(starts, sizes)
            groups = Groups(members := self.order[slots], sizes, self._weights_of(members))
            variances = nodes.scatter[some] / nodes.total[some] / self._X.shape[2]
            halves, run = self._splitting.split(self._X, groups, variances, nodes.key[some])
            nodes.n_iter[some], nodes.converged[some] = to_host(run.n_iter), to_host(run.converged)
            owners = np.arange(0, 2 * len(some), 2).repeat(sizes) + halves.sides
            self.order[slots] = members[owner_order(owners, 2 * len(some))]
            sizes = np.bincount(owners, minlength=2 * len(some))
            starts = starts.repeat(2)
            starts[1::2] += sizes[::2]
            # Rounding must put no score above the parent's.
            totals = np.minimum(halves.totals, nodes.total[some, None])
            inertias = np.minimum(halves.inertias, nodes.inertia[some, None])
            scatters = np.minimum(halves.scatters, nodes.scatter[some, None])
            nodes.split[some] = np.arange(n_splits, n_splits := n_splits + len(some))
            if len(failed := (totals.min(axis=1) == 0).nonzero()[0]):
                nodes.split[some[failed]] = _WHOLE
                nodes.scatter[some[failed]], scatters[failed] = scatters[failed].sum(axis=1), 0
            keys = derived_keys(~nodes.key[some], 0, 2).ravel()  # apart from those of the starts
            children.append(_leaves(starts, sizes, [totals, inertias, scatters], keys))
            self.pairs.append(halves.centers)
        self.nodes = Nodes(*map(np.concatenate, zip(nodes, *children, strict=True)))


def _leaves(
    start: np.ndarray, size: np.ndarray, figures: list[np.ndarray], key: np.ndarray
) -> Nodes:
    total, inertia, scatter = (x.astype(np.float64).ravel() for x in figures)
    unsplit = np.full(len(key), _LEAF), np.zeros(len(key), int), np.ones(len(key), bool)
    return Nodes(start, size, total, inertia, scatter, key, *unsplit)


def _can_split(nodes: Nodes) -> np.ndarray:
    return (nodes.split == _LEAF) & (nodes.size > 1) & (nodes.scatter > 0)


def _likely(places: np.ndarray, scores: np.ndarray, n_splits: int) -> int:
    """How many of the leaves at these ``places`` in the ranking to split now.

    A leaf of r times another's score is expected to take r splits before that other's turn.
    """
    with np.errstate(over="ignore"):
        ahead = places - np.arange(len(places)) + (scores.cumsum() - scores) / scores
    return max(1, int(np.count_nonzero(ahead <= n_splits - 1)))

"""A finished tree of splits, which labels a row by the leaf that it comes down to."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mvarray.cluster._kmeans.algorithms.bisecting.tree import Tree
from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.data._rows.block import Block
from mvarray_backends.arrays import Array, from_host, join, namespace
from mvarray_backends.portable.bisection import descend
from mvarray_backends.portable.indexing import gather
from mvarray_backends.sparse.values import SparseValues


class Cut(NamedTuple):
    """The s splits that are kept, in their order, and their s + 1 leaves from the left."""

    pairs: Array
    """(s, 2, p)."""
    children: np.ndarray
    """(s, 2): the next split, or ~leaf."""
    centers: Array
    """(s + 1, p)."""
    leaves: np.ndarray
    """Their nodes."""

    @classmethod
    def of(cls, tree: Tree, split_nodes: np.ndarray) -> "Cut":
        nodes, like, xp = tree.nodes, tree.mean, namespace(tree.mean)
        splits, n_columns = nodes.split[split_nodes], like.shape[1]
        below = 2 * splits[:, None] + np.array([1, 2])
        numbers = np.full(len(nodes.split), -1)
        numbers[split_nodes] = np.arange(len(splits))
        leaves = below[numbers[below] < 0] if len(splits) else np.zeros(1, np.intp)
        leaves = leaves[nodes.start[leaves].argsort()]
        numbers[leaves] = ~np.arange(len(leaves))
        every = join([like, *(xp.reshape(x, (-1, n_columns)) for x in tree.pairs)], axis=0)
        pairs, centers = (gather(every, from_host(x.ravel(), like)) for x in (below, leaves))
        return cls(xp.reshape(pairs, (len(splits), 2, n_columns)), numbers[below], centers, leaves)


@dataclass(frozen=True)
class TreeGeometry(Geometry):
    """Here a row's nearest centre is that of its leaf."""

    pairs: Array
    """In working units."""
    children: np.ndarray

    def nearest(
        self, block: Block, centers: Array, *, remember: bool = False
    ) -> tuple[Array, Array]:
        if not self.is_scaled or isinstance(block.values, SparseValues):
            return descend(
                self.read(block) if self.is_scaled else block.values, self.pairs, self.children
            )
        tiles = block.tiles(16 * centers.shape[2])
        found = [descend(self.read(tile), self.pairs, self.children) for tile in tiles]
        leaves, squares = (join(list(parts), axis=1) for parts in zip(*found, strict=True))
        return leaves, squares

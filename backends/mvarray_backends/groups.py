"""Sets of rows that are each being split between two centres of their own."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np


class Sides(Protocol):
    """What a version of ``side_statistics`` keeps from one pass to the next."""

    def on_host(self) -> np.ndarray:
        """Each member's nearer centre, 0 or 1."""


@dataclass(eq=False)
class Groups:
    """Group g has the rows ``members[edges[g] : edges[g + 1]]``. All is on the host."""

    members: np.ndarray
    sizes: np.ndarray
    """(m,), none of them 0."""
    weights: np.ndarray | None = None
    """Those of the members, in float64 and at most 1."""
    sides: Sides | None = None

    @cached_property
    def edges(self) -> np.ndarray:
        edges = np.zeros(len(self.sizes) + 1, np.intp)
        self.sizes.cumsum(out=edges[1:])
        return edges

    def take(self, chosen: np.ndarray) -> "Groups":
        """The groups at the indices ``chosen``."""
        slots = ranges(self.edges[chosen], self.sizes[chosen])
        weights = None if self.weights is None else self.weights[slots]
        return Groups(self.members[slots], self.sizes[chosen], weights)

    def cut(self, longest: int) -> tuple[np.ndarray, np.ndarray]:
        """Pieces of at most ``longest`` members: the group of each, and their edges."""
        if len(self.members) <= longest or self.sizes.max() <= longest:
            return np.arange(len(self.sizes)), self.edges
        counts = -(-self.sizes // longest)
        owners = np.arange(len(counts)).repeat(counts)
        starts = self.edges[owners] + longest * ranges(np.zeros_like(counts), counts)
        return owners, np.append(starts, len(self.members))


def ranges(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """So many consecutive integers from each start, end to end."""
    if len(starts) == 1:
        return np.arange(starts[0], starts[0] + sizes[0])
    ends = sizes.cumsum()
    return (starts + sizes - ends).repeat(sizes) + np.arange(ends[-1])


def owner_order(owners: np.ndarray, count: int) -> np.ndarray:
    """The stable order of ``owners`` below ``count``. NumPy sorts 16 bits in linear time."""
    return owners.astype(np.min_scalar_type(count), copy=False).argsort(kind="stable")

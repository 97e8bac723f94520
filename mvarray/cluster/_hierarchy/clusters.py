"""The clusters of an unfinished tree, as the merging loops see them."""

from abc import ABC, abstractmethod

import numpy as np

from mvarray_backends.arrays import Array, on_accelerator
from mvarray_backends.portable.merging import CenterStore, MatrixStore
from mvarray_backends.trips import joint_sender

RETIRED = -1


class Clusters(ABC):
    """Clusters that can name their cheapest partners, and merge.

    A cost is the linkage's distance between two clusters, or its square, and a cluster's partner
    is its nearest neighbour. A cluster is known by its label, the lowest of its rows. Arguments
    and results are on the host, and subclasses keep what is large on the device. There each
    cluster has a slot, and a merged one takes the next free slot.
    """

    pair_work = 64
    """About what a search spends on each pair of a query and a slot, in multiplications."""

    def __init__(
        self, count: int, capacity: int, like: Array, method: str, weights: np.ndarray | None
    ) -> None:
        self.method = method
        self._upload = joint_sender(like)
        # The latest unions are made on the device when their vectors can travel with a search's.
        self._waiting: tuple[slice, tuple[np.ndarray, ...]] | None = None
        self.on_accelerator = on_accelerator(like)
        self.count = count
        self.capacity = capacity
        self.n_used = count
        self.labels = np.arange(capacity)
        """By slot, and ``RETIRED`` once the cluster is part of another."""
        self.sizes = np.ones(capacity)
        """By slot: the sum of the rows' weights."""
        if weights is not None:
            self.sizes[:count] = weights
        self.slots = np.arange(count)
        """By label."""

    @abstractmethod
    def nearest(
        self, labels: np.ndarray | slice, *, older_only: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The cost and label of each cluster's cheapest partner. The lowest label wins a tie.

        With ``older_only``, partners were made earlier. With no partner, the cost is infinite.
        """

    @abstractmethod
    def store(self) -> MatrixStore | CenterStore | None:
        """The arrays themselves, up to date, for a kernel that searches and merges in them."""

    def merge(self, lower: np.ndarray, higher: np.ndarray) -> None:
        """Join each of the clusters ``higher`` to the one in ``lower``, whose label stays."""
        done = 0
        while done < len(lower):
            self._make_room()
            stop = min(len(lower), done + self.capacity - self.n_used)
            self._merge_into_free_slots(lower[done:stop], higher[done:stop])
            done = stop

    def merge_one(self, lower: int, higher: int) -> None:
        """The same for one pair, without the overhead of arrays."""
        self._make_room()
        a, b, new = self.slots[lower], self.slots[higher], self.n_used
        self.labels[a] = self.labels[b] = RETIRED
        self.labels[new], self.sizes[new] = lower, self.sizes[a] + self.sizes[b]
        self.slots[lower], self.n_used, self.count = new, new + 1, self.count - 1
        parts = np.array([b, a] if self.sizes[b] > self.sizes[a] else [a, b])
        span = slice(new, new + 1)
        self._waiting = span, self._describe_unions(parts[:1], parts[1:], span)

    def _merge_into_free_slots(self, lower: np.ndarray, higher: np.ndarray) -> None:
        a, b = self.slots[lower], self.slots[higher]
        size_a, size_b = self.sizes[a], self.sizes[b]
        new = slice(self.n_used, self.n_used + len(a))
        self.labels[a] = self.labels[b] = RETIRED
        self.labels[new], self.sizes[new] = lower, size_a + size_b
        self.slots[lower] = np.arange(new.start, new.stop)
        self.n_used, self.count = new.stop, self.count - len(a)
        swap = size_b > size_a
        self._waiting = new, self._describe_unions(np.where(swap, b, a), np.where(swap, a, b), new)

    def _send(self, *vectors: np.ndarray) -> list[Array]:
        """Host ``vectors`` on the device, after which every slot there is up to date."""
        if self._waiting is None:
            return self._upload(*vectors)
        (new, unions), self._waiting = self._waiting, None
        sent = self._upload(*vectors, *unions)
        self._append(new, *sent[len(vectors) :])
        return sent[: len(vectors)]

    def _catch_up(self) -> None:
        if self._waiting is not None:
            self._send()

    def _make_room(self) -> None:
        self._catch_up()
        if self._wants_compacting():
            self._compact()

    def _wants_compacting(self) -> bool:
        return self.n_used == self.capacity

    def _compact(self) -> None:
        kept = np.flatnonzero(self.labels[: self.n_used] != RETIRED)
        self.n_used = count = len(kept)
        self.labels[:count], self.sizes[:count] = self.labels[kept], self.sizes[kept]
        self.slots[self.labels[:count]] = np.arange(count)
        self._keep(kept)

    @abstractmethod
    def _describe_unions(
        self, larger: np.ndarray, smaller: np.ndarray, new: slice
    ) -> tuple[np.ndarray, ...]:
        """Note that slots ``new`` join ``larger`` and ``smaller``. Give ``_append``'s vectors."""

    @abstractmethod
    def _append(self, new: slice, *vectors: Array) -> None:
        """Fill the slots ``new`` on the device."""

    @abstractmethod
    def _keep(self, kept: np.ndarray) -> None:
        """Move the slots ``kept`` to the start. This may lower ``capacity``."""

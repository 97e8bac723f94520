"""What a search for the nearest centres keeps about its rows, so that the next can skip work."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mvarray_backends.arrays import Array


class HamerlyBounds(NamedTuple):
    """One lower bound for each row, and each tile's sums. The next pass updates them in place."""

    centers: np.ndarray  # (b, k, p)
    labels: np.ndarray  # (b, n)
    squares: np.ndarray  # (b, n)
    lower: np.ndarray  # (b, n)
    sums: np.ndarray  # (b, tiles, k, p)
    totals: np.ndarray  # (b, tiles, k)
    inertia: np.ndarray  # (b, tiles, k)
    changes: np.ndarray  # (b, tiles)


class YinyangBounds(NamedTuple):
    """One lower bound for each row and each group of centres."""

    is_warm: bool
    centers: np.ndarray  # (b, k, p)
    order: np.ndarray  # (b, k): the centres, group by group
    group_panels: int
    labels: np.ndarray  # (b, n)
    squares: np.ndarray  # (b, n)
    lower: np.ndarray  # (b, n, groups)


class ElkanBounds(NamedTuple):
    """One lower bound for each row and centre of one problem. Slots pad the centres to vectors."""

    centers: np.ndarray  # (1, k, p)
    labels: np.ndarray  # (1, n)
    squares: np.ndarray  # (1, n)
    lower: np.ndarray  # (1, n, slots): plus the centre's travel at the time. Infinite for its own
    travel: np.ndarray  # (slots,): the sum of each centre's drifts


class DriftBounds(NamedTuple):
    """One lower bound for each row, on an accelerator. No pass changes these arrays."""

    centers: Array  # (b, k, p)
    labels: Array  # (b, n)
    squares: Array  # (b, n)
    others: Array  # (b, n): no other centre's squared distance is less
    rows_below_level: tuple[int, ...] = ()  # in the plan of this pass, if the host has read it


class KeptSums(NamedTuple):
    """The last pass's sums. Those of a cluster that keeps its centre and its rows still hold."""

    centers: np.ndarray  # (b, k, p)
    labels: np.ndarray  # (b, n)
    sums: np.ndarray  # (b, k, p)
    totals: np.ndarray  # (b, k)


@dataclass(eq=False)
class SearchState:
    """No label or distance depends on it.

    It refers to the last centres and results, so the caller must not change those in place.
    A primitive that fails can be called again: it stores ``labels`` as its last step, and takes
    ``bounds`` out until its pass is complete.
    """

    share: float = 1.0
    """The part of the working memory that it may take. 0 says that the centres will not move."""
    guess: np.ndarray | None = None
    """Likely labels (b, n) on the host, for the first search."""
    labels: Array | None = None
    """Those of the last ``cluster_statistics``, to tell whether any has changed."""
    bounds: HamerlyBounds | YinyangBounds | ElkanBounds | DriftBounds | None = None
    """What the last pruned search knew of the distances that cannot win."""
    sums: KeptSums | None = None

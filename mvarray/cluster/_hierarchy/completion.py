"""Join the components of a graph, so that its merges end in one tree."""

import numpy as np

from mvarray._reporting import warn
from mvarray.cluster._hierarchy.edge_lengths import nearest_among
from mvarray.cluster._hierarchy.graph import Graph
from mvarray.cluster._hierarchy.objects import Objects
from mvarray.data._checks.memory import TooLargeError, check_memory

_EDGE_BYTES = 128  # the most that one takes, from here to the last merge
_MOST_COMPONENTS = 4096  # their edges take 1 GB, and time grows with their square too
_REMEDY = (
    "Give each row more neighbours. If rows repeat, their copies use up each other's neighbours: "
    "build the graph and the tree on np.unique(X, axis=0), with the counts as sample_weight."
)


def completed(graph: Graph, objects: Objects, rows: np.ndarray) -> tuple[Graph, int]:
    """``graph``, with an edge between the closest rows of every two components, and their number.

    It is a graph of the objects ``rows``.
    """
    count, components = graph.components()
    if count == 1:
        return graph, 1
    n_new = count * (count - 1) // 2
    what = f"Joining every two of the {count:,} connected components of connectivity"
    if count > _MOST_COMPONENTS:
        raise TooLargeError(
            f"{what} would add {n_new:,} edges. At most {_MOST_COMPONENTS:,} components can be "
            f"joined. {_REMEDY}"
        )
    check_memory(what, _EDGE_BYTES * n_new, rows, _REMEDY)
    warn(
        f"the number of connected components of the connectivity matrix is {count} > 1. "
        "Completing it to avoid stopping the tree early: every two get an edge between their "
        "closest rows. To need none, give each row more neighbours."
    )
    # Each component is searched by the rows of the smaller ones, so the largest is never a query.
    sizes = np.bincount(components)
    order = np.lexsort((components, -sizes[components]))
    sizes = np.sort(sizes)[::-1]
    starts, nearest = np.cumsum(sizes) - sizes, nearest_among(objects, rows[order])
    numbers = np.zeros(objects.count, np.intp)
    numbers[rows] = np.arange(len(rows))
    lower, higher = [graph.lower], [graph.higher]
    for later in range(1, count):
        first = int(starts[later])
        distances, partners = nearest(slice(first, len(rows)), slice(int(starts[later - 1]), first))
        closest = _first_least(distances, starts[later:] - first, sizes[later:])
        ends = order[first + closest], numbers[partners[closest]]
        lower.append(np.minimum(*ends))
        higher.append(np.maximum(*ends))
    return Graph(graph.n_rows, np.concatenate(lower), np.concatenate(higher)), count


def _first_least(values: np.ndarray, starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Where the least of each run of ``values`` is."""
    places = np.flatnonzero(values == np.repeat(np.minimum.reduceat(values, starts), sizes))
    return places[np.searchsorted(places, starts)]

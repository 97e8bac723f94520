"""Check the options that choose a start, and produce the starts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from mvarray._batches import join_problems
from mvarray._fitting.options import check_init_labels
from mvarray._options import MOST_REPEATS, check_choice, check_count, check_number
from mvarray._reporting import warn
from mvarray._types import ArrayLike
from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.cluster._kmeans.starts import seeding
from mvarray.cluster._kmeans.statistics import partition_means
from mvarray.data._checks.convert import as_companion, move_argument
from mvarray.data._checks.shapes import broadcast_to_batch
from mvarray.data._checks.values import check_finite
from mvarray.data._rows.mapped import MappedRows
from mvarray.data._rows.protocol import Rows
from mvarray.stats._standard import Standard
from mvarray_backends.arrays import Array, cast, detach
from mvarray_backends.sparse.values import dense

NamedInit: TypeAlias = Literal["k-means++", "random", "random-partition", "spaced"]
Init: TypeAlias = NamedInit | ArrayLike | Callable[..., ArrayLike]


class Start(NamedTuple):
    centers: Array
    """(b, k, p), in working units."""
    labels: Array | None = None
    """(b, n): the partition that they are the means of, if any."""


@dataclass(frozen=True)
class Starts:
    """One of ``method``, ``centers`` (b, k, p) and ``labels`` (b, n) is set."""

    n_clusters: int
    count: int
    method: Any = None
    centers: Array | None = None
    labels: Array | None = None
    min_distance: float | None = None
    standard: Standard | None = None
    """That of the rows, which a callable ``method`` does not know of."""

    def as_options(self) -> dict[str, Any]:
        """These settings under the names that the caller knows."""
        return {
            "n_clusters": self.n_clusters,
            "n_init": self.count,
            "init": self.method if self.centers is None else self.centers,
            "init_labels": self.labels,
            "min_distance": self.min_distance,
        }

    def draw(
        self, rows: Rows, geometry: Geometry, rng: np.random.Generator, count: int = 1
    ) -> Start:
        """``count`` starts, one after the other along the batch axis."""
        k, centers, labels = self.n_clusters, self.centers, self.labels
        if self.method == "k-means++":
            return Start(seeding.plusplus_centers(rows, geometry, k, rng, count))
        if count > 1:
            return join_problems([self.draw(rows, geometry, rng) for _ in range(count)])
        if callable(self.method):
            random_state = np.random.RandomState(rng.integers(2**32))
            centers = call_user_start(self.method, rows, k, random_state, self.standard)
        elif self.method == "random":
            return Start(seeding.random_centers(rows, geometry, k, rng))
        elif self.method == "spaced":
            return Start(seeding.spaced_centers(rows, geometry, k, rng, self.min_distance))
        elif self.method == "random-partition":
            labels = seeding.random_partition(rows, k, rng)
        means = (
            partition_means(rows, geometry, labels, k)
            if centers is None
            else geometry.to_working_units(centers)
        )
        return Start(geometry.project(means, means), labels)


def check_n_clusters(rows: Rows, n_clusters: Any) -> int:
    k = check_count("n_clusters", n_clusters)
    if k > rows.n_rows:
        n_dropped = rows.omitted.n_given(rows.n_rows) - rows.n_rows
        dropped = f", after {n_dropped} incomplete rows were dropped" if n_dropped else ""
        raise ValueError(
            f"n_samples={rows.n_rows} should be >= n_clusters={k}{dropped}. "
            "Ask for fewer clusters, or pass more rows."
        )
    return k


def check_starts(
    rows: Rows,
    n_clusters: Any,
    init: Any,
    n_init: Any,
    *,
    init_labels: Any = None,
    min_distance: Any = None,
    random_restarts: int = 10,
) -> Starts:
    k, named = check_n_clusters(rows, n_clusters), isinstance(init, str)
    if named:
        check_choice("init", init, get_args(NamedInit))
    if min_distance is not None:
        if not (named and init == "spaced"):
            raise ValueError("min_distance applies only to init='spaced'. Pass both or neither.")
        min_distance = check_number("min_distance", min_distance)
    plusplus = named and init == "k-means++"
    given = init_labels is not None or not (named or callable(init))
    if isinstance(n_init, str):
        check_choice("n_init", n_init, ("auto",))
        n_init = 1 if given or plusplus else random_restarts
    count = check_count("n_init", n_init, most=MOST_REPEATS)
    if given and count > 1:
        warn(
            "Explicit initial center position passed: performing only one init instead of "
            f"n_init={count}. Leave out n_init where the start is given.",
            RuntimeWarning,
        )

    if init_labels is not None:
        if not plusplus:
            raise ValueError("init and init_labels both choose the start. Pass only one.")
        return Starts(k, 1, labels=check_init_labels(init_labels, rows, k))
    if given:
        return Starts(k, 1, centers=_check_centers(as_companion(init, "init", rows.like), rows, k))
    return Starts(k, count, method=init, min_distance=min_distance)


def _check_centers(centers: Array, rows: Rows, n_clusters: int) -> Array:
    centers = cast(detach(centers), rows.like.dtype)
    shape, wanted = tuple(centers.shape), (n_clusters, rows.n_columns)
    if len(shape) >= 2 and shape[-2:] != wanted:
        what = "clusters" if shape[-2] != n_clusters else "features of the data"
        raise ValueError(
            f"The shape of the initial centers {shape} does not match the number of {what}: "
            f"init must have shape {wanted}."
        )
    flat = broadcast_to_batch(centers, "init", rows.batch_shape, wanted)
    check_finite(centers, "init")
    return flat


def call_user_start(
    init: Any,
    rows: Rows,
    n_clusters: int,
    random_state: np.random.RandomState,
    standard: Standard | None = None,
) -> Array:
    block = rows.whole() if isinstance(rows, MappedRows) and rows.is_cut else rows.resident()
    if block is None:
        raise ValueError(
            "A callable init needs X as one array, and no device. Pass its centres instead."
        )
    values = standard.undo(dense(block.values)) if standard else dense(block.values)
    centers = init(rows.restore(values), n_clusters, random_state=random_state)
    centers = _check_centers(move_argument(centers, "init", rows.like), rows, n_clusters)
    # A copy, since the function may fill the same buffer for the next start.
    return standard.apply(centers) if standard else centers + 0

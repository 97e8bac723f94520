"""The objects to be clustered, whether given as observations or by their distances."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mvarray._batches import restore_batch
from mvarray._magnitudes import safe_scale
from mvarray._reporting import name_problems
from mvarray._types import Data
from mvarray.cluster._hierarchy.incomplete import (
    complete_rows_of_each,
    unmeasured_error,
    unmeasured_pair,
)
from mvarray.data._checks.convert import as_array
from mvarray.data._checks.frames import is_frame
from mvarray.data._checks.gaps import ALLOWED
from mvarray.data._checks.memory import check_memory
from mvarray.data._sources import gathered
from mvarray.distance._metrics import MetricChoice
from mvarray.distance._neighbors import search
from mvarray.distance._points import Points, as_points
from mvarray.distance._precomputed import (
    as_square,
    checked_condensed,
    object_count,
    warn_if_distances,
)
from mvarray_backends.arrays import (
    Array,
    DType,
    cast,
    compute_dtype,
    detach,
    from_host,
    item_bytes,
    namespace,
    on_accelerator,
    to_host,
    widest_float,
)
from mvarray_backends.portable.indexing import take_rows
from mvarray_backends.portable.matrix_tiles import empty, fill_by_tiles, tile_shape
from mvarray_backends.portable.triangles import (
    expand_condensed,
    rescaled,
    row_start,
    upper_triangle,
)

# Up to here a matrix is float64 whatever the data are, so that rounding cannot reorder merges.
_MOST_OBJECTS_WIDENED = 2**14
_LARGEST = {size: float(np.finfo(f"f{size}").max) for size in (4, 8)}
_CACHED_SIDE = 512  # of a tile that a CPU can transpose within its cache


class Objects(ABC):
    """One problem."""

    count: int
    like: Array
    points: Points | None = None
    """The observations, if there are any."""
    kept: np.ndarray | None = None
    """If rows were dropped for their gaps, a mask of the caller's rows that these are."""

    @property
    def whole_rows(self) -> Points | None:
        """The observations, unless gaps or the metric keep them from being points in one space."""
        return self.points if self.points and self.points.metric.zero_means_equal else None

    @property
    def matrix_dtype(self) -> DType:
        small = self.count <= _MOST_OBJECTS_WIDENED
        return widest_float(self.like) if small else compute_dtype(self.like)

    def matrix_bytes(self, margin: int = 0) -> int:
        return (self.count + margin) ** 2 * item_bytes(self.like, self.matrix_dtype)

    @abstractmethod
    def matrix(self, *, margin: int = 0, squared: bool = False) -> Array:
        """A new, exactly symmetric matrix of distances in safe units, with ``margin`` to spare."""

    def distances(self) -> Array:
        """The ``matrix`` or its condensed form, only to be read."""
        return self.matrix()

    @abstractmethod
    def condensed(self, rows: slice) -> Array:
        """The distances from each of ``rows`` to all later rows, in any one unit."""

    @abstractmethod
    def to_data_units(self, heights: np.ndarray) -> np.ndarray:
        """Heights in the units of ``matrix``, in those of the caller's data."""

    @abstractmethod
    def without(self, absent: np.ndarray) -> tuple["Objects", np.ndarray]:
        """The objects outside a host mask, and the nearest of them to each one in it.

        Their ``matrix`` has the same units as this one's.
        """


class Observations(Objects):
    def __init__(self, points: Points) -> None:
        self.points: Points = points
        self.count, self.like = points.n_rows, points.raw

    def matrix(self, *, margin: int = 0, squared: bool = False) -> Array:
        metric = replace(self.points.metric, name="sqeuclidean") if squared else self.points.metric
        points = Points(self.like, metric, self.matrix_dtype)
        return points.matrix(None, margin=margin, in_data_units=False)[0, ...]

    def condensed(self, rows: slice) -> Array:
        return upper_triangle(self.points.upper_band(rows, in_data_units=False))[0, :]

    def to_data_units(self, heights: np.ndarray) -> np.ndarray:
        for _ in range(self.points.metric.degree):
            heights = heights / self.points.metric.scale[0]
        return heights

    def without(self, absent: np.ndarray) -> tuple[Objects, np.ndarray]:
        def some(mask: np.ndarray) -> Points:
            rows = take_rows(self.like, from_host(np.flatnonzero(mask)[None, :], self.like))
            return Points(rows, self.points.metric, self.matrix_dtype)

        present = some(~absent)
        nearest = to_host(search(some(absent), present, 1)[1])[0, :, 0]
        return Observations(present.problem(0, self.points.result_dtype)), nearest


class PrecomputedDistances(Objects):
    """A condensed vector (m,), or a square matrix (n, n) whose upper triangle counts."""

    def __init__(self, distances: Array, count: int, largest: np.ndarray) -> None:
        self.like, self.count = distances, count
        self._scale = float(safe_scale(largest, distances, aim_high=True)[0])

    def matrix(self, *, margin: int = 0, squared: bool = False) -> Array:
        given, n, dtype = self.like, self.count, self.matrix_dtype
        xp = namespace(given)
        if given.ndim == 1:
            widen = dtype == xp.float64
            vectors = (given if widen else cast(given, dtype))[None, :]
            out = expand_condensed(vectors, n, margin, widen, self._scale, squared)
        else:

            def tile(rows: slice, columns: slice) -> Array:
                values = cast(given[None, rows, columns], dtype)
                return rescaled(xp.where(values > 0, values, 0.0), self._scale, squared)

            most = n if on_accelerator(given) else _CACHED_SIDE
            side = min(most, *tile_shape(n, n, 32, given))
            out = empty((1, n + margin, n + margin), given, dtype)
            out = fill_by_tiles(out, tile, (n, n), (side, side), symmetric=True)
        return out[0, ...]

    def distances(self) -> Array:
        given = self.like
        is_ready = given.ndim == 1 and self._scale == 1 and given.dtype == compute_dtype(given)
        return given if is_ready else self.matrix()

    def condensed(self, rows: slice) -> Array:
        if self.like.ndim == 2:
            return upper_triangle(self.like[None, rows, rows.start :])[0, :]
        return self.like[row_start(rows.start, self.count) : row_start(rows.stop, self.count)]

    def to_data_units(self, heights: np.ndarray) -> np.ndarray:
        return heights / self._scale

    def without(self, absent: np.ndarray) -> tuple[Objects, np.ndarray]:
        what, remedy = "Leaving out the objects of zero weight", "Drop them from X."
        check_memory(what, 2 * self.matrix_bytes(), self.like, remedy)
        xp = namespace(self.like)
        present, others = (from_host(np.flatnonzero(x), self.like) for x in (~absent, absent))
        to_present = xp.take(self.matrix(), present, axis=1)
        nearest = to_host(xp.argmin(xp.take(to_present, others, axis=0), axis=1))
        distances = xp.take(to_present, present, axis=0)
        return PrecomputedDistances(distances, present.shape[0], np.ones(1)), nearest


def as_objects(X: Data, choice: MetricChoice) -> tuple[list[Objects], tuple[int, ...]]:
    """Check the data of a public call. Return its problems, and the shape of their batch."""
    X = gathered(X, gaps=ALLOWED if choice.name == "precomputed" else choice.gaps)[0]
    array: Array = X if is_frame(X) else detach(as_array(X))
    if len(array.shape) == 1:
        count = object_count(array.shape[0], "X")
        array, largest = checked_condensed(array, "X")
        return [PrecomputedDistances(array, count, largest)], ()
    if choice.name == "precomputed":
        square, batch_shape, largest, _ = as_square(array)
        count, problems = square.shape[1], range(square.shape[0])
        return [
            PrecomputedDistances(square[b, ...], count, largest[b, None]) for b in problems
        ], batch_shape
    points, _ = as_points(array, None, choice, strict=True)
    return list(as_observations(points)), points.batch_shape


def as_observations(points: Points) -> list[Observations]:
    """Each problem of the batch, less its incomplete rows under "drop"."""
    masks = None
    if points.metric.missing == "drop":
        masks, points = to_host(points.usable), points.take(complete_rows_of_each(points))
    elif not points.metric.has_gaps:
        warn_if_distances(points.raw)
    each = map(points.problem, range(points.n_problems)) if points.batch_shape else [points]
    problems = [Observations(problem) for problem in each]
    for objects, mask in zip(problems, () if masks is None else masks, strict=False):
        objects.kept = mask
    return problems


def check_pairs(
    problems: list[Objects],
    batch_shape: tuple[int, ...],
    weights: Sequence[np.ndarray | None] | None = None,
) -> None:
    """Refuse two rows with no distance. A row of weight 0 needs one only to some row of weight."""
    for b, objects in enumerate(problems):
        if (points := objects.points) is None or not points.metric.has_gaps:
            return
        own = None if weights is None else weights[b]
        if pair := unmeasured_pair(
            points, np.ones(objects.count, bool) if own is None else own > 0
        ):
            numbers = (
                np.arange(objects.count) if objects.kept is None else np.flatnonzero(objects.kept)
            )
            where = name_problems(np.arange(len(problems)) == b, batch_shape)
            raise unmeasured_error(points, (int(numbers[pair[0]]), int(numbers[pair[1]])), where)


def stack_linkages(
    trees: list[np.ndarray], problems: list[Objects], batch_shape: tuple[int, ...]
) -> Array:
    """The host's linkage matrices as one array on the data's device, and in the data's units."""
    like = problems[0].like
    wide = widest_float(like)
    with np.errstate(over="ignore"):
        for Z, objects in zip(trees, problems, strict=True):
            Z[:, 2] = objects.to_data_units(Z[:, 2])
    stacked = np.array(trees)
    if not stacked.max(initial=0) <= _LARGEST[item_bytes(like, wide)]:
        raise ValueError(f"The heights of the tree overflow {wide}. Divide X by a constant.")
    return restore_batch(from_host(stacked, like, wide), batch_shape)

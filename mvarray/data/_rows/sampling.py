"""Choose rows in one pass, with the same outcome however the data are cut into blocks."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mvarray.data._rows.array import ArrayRows
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray_backends.arrays import to_host


class Ranking(NamedTuple):
    """Rows in order of falling score. Both arrays are (b, count), on the host."""

    scores: np.ndarray
    indices: np.ndarray


def top_rows(rows: Rows, score: Callable[[Block], np.ndarray], count: int) -> Ranking:
    """The ``count`` rows with the highest host ``score`` (b, n). The earlier of equals wins."""

    def summarize(block: Block) -> Ranking:
        scores = score(block)
        indices = np.broadcast_to(np.arange(block.span.start, block.span.stop), scores.shape)
        return _keep_top(Ranking(scores, indices), count)

    def merge(a: Ranking, b: Ranking) -> Ranking:
        return _keep_top(Ranking(*map(np.hstack, zip(a, b, strict=True))), count)

    return rows.reduce(summarize, merge)


def _keep_top(ranking: Ranking, count: int) -> Ranking:
    scores, indices = ranking
    count = min(count, scores.shape[1])
    # Only rows that reach their problem's threshold need sorting.
    threshold = np.partition(scores, -count, axis=1)[:, -count, None]
    problems, places = np.nonzero(scores >= threshold)
    order = np.lexsort((-scores[problems, places], problems))
    firsts = np.searchsorted(problems, np.arange(len(scores)))
    kept = places[order[firsts[:, None] + np.arange(count)]]
    return Ranking(np.take_along_axis(scores, kept, 1), np.take_along_axis(indices, kept, 1))


def sample_rows(rows: Rows, count: int, rng: np.random.Generator) -> Rows:
    """A uniform sample in memory of at most ``count`` rows, among those that have weight."""
    seed = draw_seed(rng)
    if count >= rows.n_rows and rows.resident() is not None:
        return rows
    ranking = top_rows(
        rows, lambda block: row_uniforms(block, seed) * (host_weights(block) > 0), count
    )
    block = rows.take(np.sort(ranking.indices, axis=1))
    return ArrayRows(block, rows.batch_shape, rows.largest, rows.column_names)


def row_uniforms(block: Block, seed: int) -> np.ndarray:
    """A draw from (0, 1] for each row, fixed by the seed and the row's index."""
    stream = np.random.PCG64(seed).advance(block.start)
    return 1 - np.random.Generator(stream).random(block.values.shape[1])


def host_weights(block: Block) -> np.ndarray:
    """The block's weights (b, n) as float64 on the host."""
    if block.weights is None:
        return np.ones(block.values.shape[:2])
    return to_host(block.weights).astype(np.float64)


def draw_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**63))

"""What rows with gaps change in a principal component analysis."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mvarray._reporting import warn
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows, Summary, add_summaries
from mvarray.decomposition._pca.solvers import Spectrum
from mvarray.decomposition._smoothing import lowered_to_same_trace
from mvarray.stats._incomplete.pairs import Pairs
from mvarray.stats._moments import Moments
from mvarray.stats._scaling import Scaling
from mvarray_backends.arrays import Array, epsilon, from_host, namespace, to_host
from mvarray_backends.portable.eigh import symmetric_eigh


def check_likelihood_is_bounded(rows: Rows) -> None:
    if rows.n_rows <= rows.n_columns:
        raise ValueError(
            f'missing="ml" needs more rows than columns, but X has {rows.n_rows:,} rows and '
            f"{rows.n_columns:,} columns, so the likelihood of its covariances has no maximum. "
            'Pass missing="pairwise", or use fewer columns.'
        )


def nearest_spectrum(rows: Rows, scaling: Scaling, count: int) -> tuple[Spectrum, Array]:
    """An indefinite matrix's smoothed spectrum, and the size (b, 1) of its least eigenvalue."""
    xp, (found, vectors) = namespace(rows.like), symmetric_eigh(scaling.covariance())
    values, error = to_host(found).astype(np.float64)[:, ::-1], 4 * epsilon(found)
    ratios = values[:, -1] / np.where(values[:, 0] > 0, values[:, 0], 1)
    affected = ratios <= max(-error, ratios.min())
    warn(
        f"The matrix to analyse is not positive definite{rows.name_problems(affected)}: it has a "
        f"negative eigenvalue, {-ratios[affected][0]:.3g} times the largest in size. It was "
        "smoothed to the nearest matrix that has none, with the same components and total "
        "variance. Distrust the last components."
    )
    values, doubt = lowered_to_same_trace(values), xp.clip(-found[:, :1], min=0.0)
    kept, rest = values[:, :count], values[:, count:].sum(axis=1, keepdims=True)
    axes = xp.flip(vectors, axis=2)[:, :, :count]
    return Spectrum(from_host(kept, found), axes, error, from_host(rest, found)), doubt


def pairs_of_complete_rows(seen: Moments) -> Pairs:
    xp, shape = namespace(seen.spread), seen.spread.shape
    columns = seen.weight[:, None], seen.offset, seen.variances_in_units
    weight, offset, variance = (xp.broadcast_to(x[:, :, None], shape) for x in columns)
    return Pairs(seen.weight, seen.origin, seen.unit, weight, offset, variance, seen.spread)


class Continued(Rows):
    """Rows with gaps for one pass, which goes on from the ``summary`` of earlier ones, if any."""

    is_read_once = has_gaps = True

    def __init__(self, rows: Rows, summary: Any) -> None:
        self._rows, self.summary = rows, summary
        self.batch_shape, self.n_columns, self.like = rows.batch_shape, rows.n_columns, rows.like
        self.column_names = rows.column_names

    def reduce(
        self,
        summarize: Callable[[Block], Summary],
        merge: Callable[[Summary, Summary], Summary] = add_summaries,
    ) -> Summary:
        found = self._rows.reduce(summarize, merge)
        self.summary = found = found if self.summary is None else merge(self.summary, found)
        return found

    def blocks(self) -> Iterator[Block]:
        return self._rows.blocks()

    def take(self, indices: np.ndarray) -> Block:
        return self._rows.take(indices)

    def forget(self) -> None:
        self._rows.forget()

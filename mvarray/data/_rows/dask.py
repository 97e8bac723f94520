"""Rows of a Dask array. A pass sends one function to the chunks and reduces the summaries."""

import functools
import operator
import uuid
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import dask
import dask.array as da
import numpy as np

from mvarray.data._checks.convert import as_array
from mvarray.data._checks.gaps import REFUSED, Gaps
from mvarray.data._rows import dask_tasks as tasks
from mvarray.data._rows.block import Block, BlockCache, join_blocks, rows_within
from mvarray.data._rows.complete import emptiest_column, no_complete_row_error
from mvarray.data._rows.omitted import Removed, Weightless
from mvarray.data._rows.protocol import Rows, Summary, add_summaries
from mvarray_backends import scope, settings
from mvarray_backends.arrays import Array, full, library, to_host
from mvarray_backends.tiles import spans

_FAN_IN = 8


class DaskRows(Rows):
    is_distributed = True
    _incomplete: "DaskRows | None" = None

    def __init__(self, X: Any, sample_weight: Any, name: str, gaps: Gaps = REFUSED) -> None:
        X = _whole_rows(X, name)
        self.batch_shape, self.column_names = (), None
        self.n_rows, self.n_columns = X.shape
        self._client = _current_client()
        # On a cluster the chunks stay where they were computed. A local scheduler reads them
        # again in each pass, which keeps the memory bounded.
        arrays = [X] if sample_weight is None else [X, _aligned_weights(sample_weight, X)]
        self._arrays = dask.persist(*arrays) if self._client else arrays
        edges = np.cumsum([0, *X.chunks[0]]).tolist()
        # An optimised graph would hold no futures, so lazy results would lose their data.
        parts = zip(
            *(array.to_delayed(optimize_graph=False).ravel() for array in self._arrays), strict=True
        )
        self._chunks = [
            (slice(start, stop), own)
            for start, stop, own in zip(edges, edges[1:], parts, strict=False)
            if stop > start
        ]
        self._token, self._n_passes = uuid.uuid4().hex, 0
        self.like = None  # until the survey has seen a chunk
        self._first_row, self.largest, has_weight, self.has_gaps = self.reduce(
            functools.partial(tasks.survey, name=name, gaps=gaps), tasks.merge_surveys
        )
        if not has_weight:
            raise ValueError("All sample_weight values are zero. Give at least one row a weight.")
        scope.follow(self._first_row.values)
        self.like = full((0,), 0, self._first_row.values)

    def __getstate__(self) -> dict[str, Any]:
        """A task that refers to these rows takes their description along, not their graph."""
        own = vars(self).items()
        return {name: value for name, value in own if name[0] != "_" and name != "omitted"}

    def complete(self, name: str) -> "DaskRows":
        """These rows for ``missing="drop"``."""
        X, *weights = self._arrays
        complete = ~da.isnan(X).any(axis=1)
        counted = complete & (weights[0] > 0) if weights else complete
        first, has_any = dask.compute(counted.argmax(), counted.any())
        if not has_any:
            raise no_complete_row_error(name, emptiest_column(self))
        filled = da.where(complete[:, None], X, X[int(first)])
        found = DaskRows(filled, complete * (weights[0] if weights else 1.0), name)
        found.omitted, found._incomplete = Weightless(complete), self
        return found

    def compacted(self) -> "DaskRows":
        """The outcome of ``complete``, with its weightless copies gone."""
        if self._incomplete is None:
            return self
        X, *weights = self._incomplete._arrays
        complete = ~da.isnan(X).any(axis=1)
        kept = X[complete].compute_chunk_sizes()
        lengths = kept.chunks[:1]
        shares = [
            da.map_blocks(operator.getitem, w, complete, chunks=lengths, meta=w._meta)
            for w in weights
        ]
        found = DaskRows(kept, shares[0] if shares else None, "X")
        found.omitted = _RemovedFromChunks(complete, lengths[0])
        return found

    def blocks(self) -> Iterator[Block]:
        raise ValueError(
            "This method visits the rows in order on one machine, so it cannot take a Dask array. "
            "Use the default algorithm with fit, or pass X.compute()."
        )

    def reduce(
        self,
        summarize: Callable[[Block], Summary],
        merge: Callable[[Summary, Summary], Summary] = add_summaries,
    ) -> Summary:
        self._n_passes += 1
        level = self._apply(summarize, self._chunks, (self._token, self._n_passes))
        while len(level) > 1:
            level = [
                dask.delayed(tasks.merge_all)(merge, self.like, *level[span])
                for span in spans(len(level), _FAN_IN)
            ]
        return level[0].compute()

    def take(self, indices: np.ndarray) -> Block:
        wanted, places = np.unique(indices, return_inverse=True)
        holders = [
            (span, parts)
            for span, parts in self._chunks
            if np.diff(np.searchsorted(wanted, [span.start, span.stop]))[0]
        ]
        found = dask.compute(*self._apply(functools.partial(rows_within, wanted=wanted), holders))
        return join_blocks(list(found)).take(places.reshape(indices.shape))

    def collect(self, compute: Callable[[Block], Array], out: Any = None) -> Array:
        """A lazy Dask array, unless ``out`` takes the results."""
        if out is not None:
            return super().collect(compute, out)
        sample = compute(replace(self._first_row, cache=BlockCache()))[0, ...]
        results = self._apply(functools.partial(tasks.first_problem, compute), self._chunks)
        return da.concatenate(
            [
                da.from_delayed(
                    result, (span.stop - span.start, *sample.shape[1:]), meta=sample[:0]
                )
                for result, (span, _) in zip(results, self._chunks, strict=True)
            ]
        )

    def forget(self) -> None:
        if self._client is None:
            tasks.forget(self._token)
        else:
            self._client.run(tasks.forget, self._token, on_error="ignore")
        self._token = uuid.uuid4().hex

    def _pieces(self, compute: Callable[[Block], Array]) -> Iterator[np.ndarray]:
        for result in self._apply(compute, self._chunks):
            yield to_host(result.compute())[0]

    def _apply(
        self, work: Callable[[Block], Any], chunks: list[Any], visit: tuple[str, int] | None = None
    ) -> list[Any]:
        """``work`` on each chunk, lazily. The function and its parameters are in the graph once."""
        chosen = settings.current()
        # Dask runs a task on each core, so a task takes one thread unless told otherwise.
        job = tasks.Job(work, replace(chosen, n_threads=chosen.n_threads or 1), self.n_rows, visit)
        shared = dask.delayed(job, name=f"mvarray-job-{uuid.uuid4().hex}", traverse=False)
        return [
            dask.delayed(tasks.run)(
                shared, span.start, (span.stop - span.start, self.n_columns), *parts
            )
            for span, parts in chunks
        ]


class _RemovedFromChunks(Removed):
    """A lazy result with one number for each row stays lazy."""

    def __init__(self, complete: Any, lengths: tuple[int, ...]) -> None:
        super().__init__(lambda: to_host(complete.compute()))
        self._mask, self._lengths = complete, lengths

    def put_back(self, result: Array, fill: float) -> Array:
        if library(result) != "dask":
            return super().put_back(result, fill)
        parts = result.rechunk((self._lengths,))
        return da.blockwise(
            functools.partial(tasks.spread, fill=fill),
            *("i", self._mask, "i", parts, "i"),
            align_arrays=False,
            adjust_chunks={"i": self._mask.chunks[0]},
            meta=result._meta,
        )


def _whole_rows(X: Any, name: str) -> Any:
    if not isinstance(X, da.Array):
        raise TypeError(f"{name} must be a Dask array. Pass {name}.to_dask_array(lengths=True).")
    if np.isnan(X.shape).any():
        raise ValueError(
            f"The chunk sizes of {name} are unknown. Call {name}.compute_chunk_sizes()."
        )
    if X.ndim != 2 or 0 in X.shape:
        raise ValueError(f"A Dask array must be non-empty rows × columns, but {name} is {X.shape}.")
    return X if X.numblocks[1] == 1 else X.rechunk({1: -1})


def _aligned_weights(sample_weight: Any, X: Any) -> Any:
    if library(sample_weight) != "dask":
        weights = as_array(sample_weight, "sample_weight")
        sample_weight = da.from_array(weights, chunks=-1)
    if sample_weight.shape != X.shape[:1]:
        raise ValueError(
            f"sample_weight must have shape {X.shape[:1]} to match X, "
            f"but has shape {sample_weight.shape}."
        )
    return sample_weight.rechunk((X.chunks[0],))


def _current_client() -> Any:
    scheduler = getattr(dask.base.get_scheduler(), "__self__", None)
    return scheduler if hasattr(scheduler, "scheduler_info") else None

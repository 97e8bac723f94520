"""What a command works on, and what it gives back."""

import argparse
import math
import sys
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mvarray._reporting import progress_bar
from mvarray._text import counted
from mvarray.cli._messages import verbatim
from mvarray.data._checks.convert import move_arrays
from mvarray.data._checks.gaps import Gaps
from mvarray.data._formats._dataset import Dataset
from mvarray.data._formats._spool import Spool
from mvarray.data._formats._table import Table
from mvarray.data._rows.array import ArrayRows
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray_backends import settings
from mvarray_backends.arrays import Array, to_host
from mvarray_backends.portable.observed import observed_counts
from mvarray_backends.tiles import spans
from mvarray_backends.transfer import empty_on

MISSING_FLAG = "--missing {}"

Panel = Callable[..., Any]
"""Draws on ``ax=``."""


class RowUse(NamedTuple):
    """How many rows were used whole, in part, and not at all."""

    n_complete: int
    n_partial: int
    n_dropped: int


@dataclass(frozen=True)
class Outcome:
    model: Any
    results: Callable[[], dict[str, np.ndarray]]
    """The columns for --out."""
    json_fields: dict[str, Any]
    lines: list[str]
    """The printed summary."""
    panels: list[Panel]
    representatives: Callable[[int], Table] | None = None
    """The table of so many rows for each cluster."""
    table: Callable[[], Table] | None = None
    """For --centers or --loadings."""
    row_use: RowUse | None = None
    n_plotted_names: int = 0
    """How many variables a panel lists, one below the other."""


class Job:
    def __init__(self, options: argparse.Namespace, data: Dataset, gaps: Gaps) -> None:
        self.options, self.data, self.gaps = options, data, gaps
        self.n_rows, self.n_columns = data.shape
        self.progress = sys.stderr.isatty()
        with verbatim():
            self.rows = data.weighted_rows(None, gaps.in_place())
            """All of them, in their places. A fit drops rows by itself."""
            if options.command != "predict" and self.rows.has_gaps:
                data.check_gaps(gaps)
                self._check_some_row_is_used()
        self.like = self.rows.like
        """An empty array on the chosen device."""
        if options.device is not None:
            self.like = empty_on(options.device, self.like)

    def _check_some_row_is_used(self) -> None:
        if not self.n_observed.any():
            raise ValueError(f"{self.data.title} has no values: all are missing.")
        if not self.n_used:
            raise ValueError(
                f"{self.data.title} has no complete row. Leave out the columns with most gaps, "
                f"or give --missing {self.gaps.choices[-1]}."
            )

    @cached_property
    def n_observed(self) -> np.ndarray:
        """(n,): how many values each row has."""
        if not self.rows.has_gaps:
            return np.broadcast_to(self.n_columns, self.n_rows)
        return to_host(self.rows.collect(lambda block: observed_counts(block.values)))

    @cached_property
    def is_used(self) -> np.ndarray:
        return self.n_observed >= (self.n_columns if self.gaps.missing == "drop" else 1)

    @property
    def n_used(self) -> int:
        return int(np.count_nonzero(self.is_used))

    @property
    def used_rows(self) -> str:
        """Their number, in words."""
        kind = "complete row" if self.gaps.missing == "drop" else "usable row"
        return counted(self.n_used, "row" if self.n_used == self.n_rows else kind)

    def row_use(self, is_used: np.ndarray | None = None) -> RowUse:
        """``is_used`` is for a method that asks more of a row than ``--missing`` does."""
        is_used = self.is_used if is_used is None else is_used
        n_complete = int(np.count_nonzero(is_used & (self.n_observed == self.n_columns)))
        n_used = int(np.count_nonzero(is_used))
        return RowUse(n_complete, n_used - n_complete, self.n_rows - n_used)

    def blanked(self, column: np.ndarray) -> np.ndarray:
        """A result (n,) for --out, with empty cells for the rows that have none."""
        if not self.rows.has_gaps:
            return column
        column = np.where(self.is_used, column, np.nan)
        return np.ma.masked_array(column, np.isnan(column))

    def host_sample(self, most: int, seed: int) -> np.ndarray:
        """The rows that are used, or ``most`` random ones of them."""
        if self.n_used == self.n_rows <= most:
            return self.data.values
        chosen = np.flatnonzero(self.is_used)
        if len(chosen) > most:
            chosen = chosen[np.random.default_rng(seed).choice(len(chosen), most, replace=False)]
        return to_host(self.rows.take(np.sort(chosen)[None, :]).values[0])

    def sample(self, most: int) -> Rows:
        """The same by --seed, on the device."""
        return self._checked_on_device(self.host_sample(most, self.options.seed))

    def _checked_on_device(self, values: np.ndarray) -> Rows:
        moved = values if self.options.device is None else move_arrays(values, self.like)
        return self.data.checked_rows(moved, gaps=self.gaps.in_place())

    def rows_for(self, model: Any) -> Rows:
        """The rows for a model, which streams them to the device itself if it can."""
        if "device" in model.get_params():
            model.set_params(device=self.options.device)
        elif self.options.device is not None:
            return self._checked_on_device(self.data.values)
        return self.rows

    def fit(self, model: Any) -> Rows:
        """Fit, with a bar for models that show none of their own. Return the rows."""
        rows, has_bar = self.rows_for(model), "verbose" in model.get_params()
        if has_bar:
            model.set_params(verbose=self.progress)
        with progress_bar(self.progress and not has_bar, self.options.command, 1) as advance:
            model.fit(rows)
            advance()
        return rows

    def counts(self, most: int, noun: str, limit: str, *, least: int = 1) -> range:
        """The counts of -k that the data can carry. ``least`` is the lowest that can be judged."""
        asked: range = self.options.k
        if asked[0] > most:
            remedy = f" Give -k at most {most}." if most else ""
            raise ValueError(
                f"{self.data.title} has {limit}, which is too few for "
                f"{counted(asked[0], noun)}.{remedy}"
            )
        counts = range(asked[0], min(asked[-1], most) + 1)
        return counts if len(counts) == 1 else range(max(least, counts[0]), counts.stop)


def for_each_row(
    rows: Rows, compute: Callable[[Rows], np.ndarray], n_temporaries: int
) -> np.ndarray:
    """``compute`` of some rows at a time. Its results go to disk if they outgrow the memory."""
    size = settings.working_bytes() // (32 * n_temporaries)
    with closing(Spool()) as spool:
        for block in rows.blocks():
            for span in spans(block.values.shape[1], size):
                part = Block(block.values[:, span, :])
                some = ArrayRows(part, (), rows.largest, rows.column_names)
                some.has_gaps = rows.has_gaps
                spool.append(piece := compute(some))
        return spool.finish().view(piece.dtype).reshape(-1, *piece.shape[1:])


def as_list(array: Array) -> Any:
    return to_host(array).tolist()


def json_ready(value: Any) -> Any:
    """JSON has no NaN, nor the infinity that a sum of huge squares can reach."""
    if isinstance(value, list):
        return [json_ready(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def chosen_by(counts: range, rule: str) -> str:
    return f", chosen from {counts[0]} to {counts[-1]} by {rule}" if len(counts) > 1 else ""

"""What a command works on, and what it gives back."""

import argparse
import sys
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from mvarray._reporting import progress_bar
from mvarray._text import counted
from mvarray.cli._messages import verbatim
from mvarray.data._checks.convert import move_arrays
from mvarray.data._formats._dataset import Dataset
from mvarray.data._formats._spool import Spool
from mvarray.data._formats._table import Table
from mvarray.data._rows.array import ArrayRows
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray_backends import settings
from mvarray_backends.arrays import Array, to_host
from mvarray_backends.tiles import spans
from mvarray_backends.transfer import empty_on

Panel = Callable[..., Any]
"""Draws on ``ax=``."""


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


class Job:
    def __init__(self, options: argparse.Namespace, data: Dataset) -> None:
        self.options, self.data = options, data
        self.n_rows, self.n_columns = data.shape
        self.progress = sys.stderr.isatty()
        with verbatim():
            self.rows = data.rows
        self.like = self.rows.like
        """An empty array on the chosen device."""
        if options.device is not None:
            self.like = empty_on(options.device, self.like)

    def on_device(self, values: np.ndarray) -> Array:
        return values if self.options.device is None else move_arrays(values, self.like)

    def sample(self, most: int) -> Array:
        """All rows or ``most`` random ones, on the device."""
        if self.n_rows <= most:
            return self.on_device(self.data.values)
        chosen = np.random.default_rng(self.options.seed).choice(self.n_rows, most, replace=False)
        return self.on_device(self.rows.take(np.sort(chosen)[None, :]).values[0])

    def rows_for(self, model: Any) -> Rows:
        """The rows for a model, which streams them to the device itself if it can."""
        if "device" in model.get_params():
            model.set_params(device=self.options.device)
        elif self.options.device is not None:
            return self.data.checked_rows(self.on_device(self.data.values))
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
            raise ValueError(
                f"{self.data.title} has {limit}, which is too few for "
                f"{counted(asked[0], noun)}." + (f" Give -k at most {most}." if most else "")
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
                spool.append(piece := compute(ArrayRows(part, (), rows.largest, rows.column_names)))
        return spool.finish().view(piece.dtype).reshape(-1, *piece.shape[1:])


def as_list(array: Array) -> Any:
    return to_host(array).tolist()


def chosen_by(counts: range, rule: str) -> str:
    return f", chosen from {counts[0]} to {counts[-1]} by {rule}" if len(counts) > 1 else ""

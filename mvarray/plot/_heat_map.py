"""A table of signed figures, with a row for each variable."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from mvarray.plot._axes import axes_or_new, room_of
from mvarray.plot._names import LETTER_WIDTH, SMALLEST_TYPE, Room, name_rows, room_of_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BAR_WIDTH = 85
_MOST_PRINTED_COLUMNS = 16
_MOST_MARKED_CELLS = 10_000


def axes_with_names(
    ax: Axes | None, names: Sequence[str], body: float, key: float
) -> tuple[Axes, Room]:
    """Axes with named rows, and their room. ``body`` and ``key`` are the widths asked beside."""
    wanted = room_of_names(names)
    ax = axes_or_new(ax, Room(wanted.width + body + key + 1, wanted.height))
    width, height = room_of(ax)
    width = max(width - key, width / 2)
    for_names = min(wanted.width, max(width - body, 0.6 * width * min(1, wanted.width / body)))
    for_names = max(for_names, min(wanted.width, 0.3 * width))
    name_rows(ax, names, Room(for_names, height))
    return ax, Room(width - for_names, height)


def heat_map(
    ax: Axes | None,
    matrix: np.ndarray,
    names: Sequence[str],
    heads: Sequence[str],
    *,
    row_texts: Callable[[int], Sequence[str]],
    limit: float,
    title: str,
) -> Axes:
    """Colour ``matrix`` (p, k) up to ±``limit``, with NaN blank, and print its rows if they fit."""
    p, k = matrix.shape
    body = 32 * k if k <= _MOST_PRINTED_COLUMNS else min(12 * k, 620)
    ax, room = axes_with_names(ax, names, body, _BAR_WIDTH)
    image = ax.imshow(
        matrix, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest"
    )
    cell = Room(room.width / k, room.height / p)
    _name_columns(ax, heads, cell.width)
    has_room = k <= 2 * _MOST_PRINTED_COLUMNS and cell.height >= SMALLEST_TYPE + 1
    is_printed = has_room and _print_cells(ax, matrix / limit, [*map(row_texts, range(p))], cell)
    if not is_printed and min(cell) >= 3 and matrix.size <= _MOST_MARKED_CELLS:
        # Red and blue are equally dark, so in black and white the sign needs a mark.
        i, j = np.nonzero(matrix < -0.15 * limit)
        inks = np.where(matrix[i, j] < -0.6 * limit, "white", "black")
        ax.scatter(j, i, s=min(5, cell.width / 2) ** 2, marker="_", c=inks, lw=0.6)
        title += " (dashes mark negatives)"
    is_clipped = bool((np.abs(matrix) > limit).any())
    ax.figure.colorbar(
        image,
        ax=ax,
        label=title,
        shrink=min(1, 260 / room.height),
        pad=min(0.05, 10 / room.width),
        extend="both" if is_clipped else "neither",
    )
    return ax


def _name_columns(ax: Axes, heads: Sequence[str], width: float) -> None:
    letters = max(len(line) for head in heads for line in head.split("\n"))
    needed = 1.15 * LETTER_WIDTH * letters + 0.35
    size = min(10, width / needed)
    step = 1 if size >= SMALLEST_TYPE else math.ceil(8 * needed / width)
    ax.set_xticks(range(0, len(heads), step), heads[::step], fontsize=size if step == 1 else 8)


def _print_cells(ax: Axes, depths: np.ndarray, texts: list[Sequence[str]], cell: Room) -> bool:
    letters = max(len(text) for row in texts for text in row)
    size = min(8, cell.height - 1, cell.width / (LETTER_WIDTH * letters + 0.6))
    if size < SMALLEST_TYPE:
        return False
    for (i, j), depth in np.ndenumerate(depths):
        if text := texts[i][j]:
            ink = "white" if abs(depth) > 0.6 else "black"
            ax.text(
                j, i, text, ha="center", va="center_baseline", c=ink, size=size, in_layout=False
            )
    return True

"""Rows as points, with the colour and the marker of their group."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from mvarray._text import counted
from mvarray.plot._axes import add_note, key_groups
from mvarray.plot._inputs import Groups
from mvarray.plot._palette import colors_of, marker_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_VECTOR_POINTS = 5000
_FOR_EQUAL_AREA = {"s": 0.9, "D": 0.9, "P": 1.2, "^": 1.25, "v": 1.25, "<": 1.25}


def draw_points(
    ax: Axes, points: np.ndarray, groups: Groups | None, shown: np.ndarray, title: str | None = None
) -> None:
    """``points`` (m, 2) are the rows ``shown`` of those that ``groups`` describes."""
    numbers = np.zeros(len(points), int) if groups is None else groups.numbers[groups.codes[shown]]
    order = np.argsort(numbers >= 0, kind="stable")  # rows with no cluster lie beneath
    numbers, size = numbers[order], float(np.clip(12_000 / max(1, len(points)), 3, 22))
    dots = ax.scatter(
        points[order, 0],
        points[order, 1],
        s=np.where(numbers < 0, 2.5 * size, size),
        color="0.6" if groups is None else colors_of(numbers),
        alpha=0.8,
        linewidths=0,
        rasterized=len(points) > _MOST_VECTOR_POINTS,
    )
    if groups is not None:
        markers = list(map(marker_of, numbers.tolist()))
        paths = {marker: _outline(marker) for marker in set(markers)}
        dots.set_paths([paths[marker] for marker in markers])
        key_groups(ax, groups, np.unique(groups.codes[shown]), title)


def _outline(marker: str) -> Any:
    from matplotlib.markers import MarkerStyle

    style = MarkerStyle(marker).scaled(_FOR_EQUAL_AREA.get(marker, 1))
    return style.get_path().transformed(style.get_transform())


def note_gaps(ax: Axes, is_drawn: np.ndarray) -> None:
    if count := int(np.sum(~is_drawn)):
        add_note(ax, f"Not drawn: {counted(count, 'row')} with gaps, of {len(is_drawn):,}")


def note_sample(ax: Axes, n_shown: int, n_rows: int) -> None:
    if n_shown < n_rows:
        add_note(ax, f"A random sample of {n_shown:,} of {n_rows:,} rows")


def share_label(name: str, share: float) -> str:
    return f"{name} ({share:.1%} of variance)"

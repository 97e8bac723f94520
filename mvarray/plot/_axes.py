"""Axes, their size, and their keys."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mvarray._extras import require
from mvarray.plot._names import AS_TYPED, Room, label_text
from mvarray.plot._palette import MARK_COLOR, colors_of, marker_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mvarray.plot._inputs import Groups

MOST_MARKERS = 50
MOST_KEYED_GROUPS = 20
_TICKS_AND_TITLES = 52
"""The points of a panel's height that are not the axes'."""


def axes_or_new(ax: Axes | None, wanted: Room | None = None) -> Axes:
    """``ax``, or those of a new figure of the usual size, enlarged to give the room ``wanted``."""
    if ax is not None:
        return ax
    pyplot = require("matplotlib.pyplot", "Plotting")
    size = pyplot.rcParams["figure.figsize"]
    if wanted is not None:
        size = np.maximum(size, [wanted.width / 72, (wanted.height + _TICKS_AND_TITLES) / 72])
    return pyplot.subplots(figsize=size, layout="constrained")[1]


def room_of(ax: Axes) -> Room:
    """The width of the whole panel, and the height that the axes will have once it is laid out."""
    width, height = np.array(ax.figure.bbox.size) * 72 / ax.figure.dpi
    place = ax.get_subplotspec()
    if place is None or ax.figure.get_layout_engine() is None:
        box = ax.get_position()
        return Room(width * box.width, height * box.height)
    grid = place.get_gridspec()
    across, down = np.array(grid.get_width_ratios()), np.array(grid.get_height_ratios())
    height *= down[place.rowspan].sum() / down.sum()
    width *= across[place.colspan].sum() / across.sum()
    return Room(width, max(height - _TICKS_AND_TITLES, height / 2))


def whole_ticks(axis: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))


def side_legend(ax: Axes, handles: Sequence[Any], names: Sequence[Any], **options: Any) -> None:
    # matplotlib would drop names that begin with an underscore.
    legend = ax.legend(
        handles,
        ["name"] * len(names),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize="small",
        title_fontsize="small",
        alignment="left",
        ncols=int(np.ceil(14 * (len(names) + 1) / max(room_of(ax).height, 60))),
        columnspacing=0.8,
        **options,
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=label_text(name), **AS_TYPED)


def key_groups(ax: Axes, groups: Groups, codes: np.ndarray, title: str | None) -> None:
    """A key to the groups ``codes``. Of too many, it keeps only the rows with no cluster."""
    from matplotlib.lines import Line2D

    numbers = groups.numbers[codes]
    if np.sum(numbers >= 0) > MOST_KEYED_GROUPS:
        codes, numbers, title = codes[numbers < 0], numbers[numbers < 0], None
    dots = [
        Line2D([], [], ls="", marker=marker_of(number), color=color, mew=0, ms=7)
        for number, color in zip(numbers, colors_of(numbers), strict=True)
    ]
    if dots:
        side_legend(ax, dots, [groups.names[i] for i in codes], handletextpad=0.1, title=title)


def add_note(ax: Axes, text: str) -> None:
    """A line below the axes, which says what the plot leaves out."""
    ax.set_xlabel(f"{ax.get_xlabel()}\n{text}".lstrip("\n"), **AS_TYPED)


def mark_choice(ax: Axes, x: float, y: float, text: str) -> Any:
    return ax.plot(x, y, "o", ms=13, mew=1.5, mfc="none", color=MARK_COLOR, label=text)[0]

"""Rows as points, coloured by group."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mvarray.plot._axes import MOST_NAMED_GROUPS, palette, side_legend
from mvarray.plot._inputs import Groups

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_VECTOR_POINTS = 5000


def draw_points(ax: Axes, points: np.ndarray, groups: Groups | None, shown: np.ndarray) -> None:
    """``points`` (m, 2) are the rows ``shown`` of those that ``groups`` describes."""
    from matplotlib.lines import Line2D

    colors = palette(20)
    ax.scatter(
        points[:, 0],
        points[:, 1],
        s=float(np.clip(12_000 / len(points), 3, 22)),
        color="0.6" if groups is None else colors[groups.colors[groups.codes[shown]]],
        alpha=0.75,
        linewidths=0,
        rasterized=len(points) > _MOST_VECTOR_POINTS,
    )
    if groups is not None and len(groups.names) <= MOST_NAMED_GROUPS:
        dots = [Line2D([], [], ls="", marker="o", color=colors[i]) for i in groups.colors]
        side_legend(ax, dots, groups.names, handletextpad=0.1)


def share_label(name: str, share: float) -> str:
    return f"{name} ({share:.1%} of variance)"

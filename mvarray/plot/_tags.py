"""Names of points that keep clear of each other. Import this only once there are axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.text import Annotation
from matplotlib.transforms import IdentityTransform

from mvarray.plot._inputs import Groups
from mvarray.plot._names import AS_TYPED, label_text
from mvarray.plot._palette import colors_of

_MOST_TAGS = 100
_MARGIN = 2.2
"""Points around each text."""
_TURNS = np.exp(2j * np.pi * np.arange(16) / 16)
_REACHES = np.r_[0:40:4, 40:130:10]


def tag(ax: Axes, point: np.ndarray, text: str, **style: Any) -> Annotation:
    return ax.annotate(
        text,
        (point[0], point[1]),
        (0, 0),
        textcoords="offset points",
        ha="center",
        va="center",
        zorder=5,
        in_layout=False,
        **AS_TYPED,
        **style,
    )


def tag_groups(
    ax: Axes, groups: Groups, codes: np.ndarray, points: np.ndarray, *, beside: bool
) -> None:
    """Name the groups ``codes`` at their ``points`` (m, 2), or of very many the largest."""
    sizes = np.bincount(groups.codes, minlength=len(groups.names))[codes]
    chosen = np.sort(np.argsort(-sizes, kind="stable")[:_MOST_TAGS])
    size, tags = 9 if len(chosen) <= 20 else 7, []
    for i, color in zip(chosen, colors_of(groups.numbers[codes[chosen]]), strict=True):
        box = {"boxstyle": "round,pad=0.17", "fc": "white", "ec": color, "lw": 1}
        name = label_text(groups.names[codes[i]], 16)
        tags.append(tag(ax, points[i], name, fontsize=size, bbox=box))
    sides = np.full(len(tags), 1 + 1j) if beside else None
    keep_apart(ax, tags, sides, points[chosen] if beside else np.empty((0, 2)))


def keep_apart(
    ax: Axes, tags: Sequence[Annotation], sides: np.ndarray | None, spots: np.ndarray
) -> None:
    """Each tag goes to its side of its point, a complex number, or with None on the point.

    They keep off the ``spots`` (m, 2) too.
    """
    if tags:
        ax.add_artist(_Arranger(tags, sides, spots))


class _Arranger(Artist):
    """Moves the tags just before they are drawn, as only then is the size of the axes known."""

    zorder = 4

    def __init__(
        self, tags: Sequence[Annotation], sides: np.ndarray | None, spots: np.ndarray
    ) -> None:
        super().__init__()
        self.tags, self.sides, self.spots = tags, sides, spots
        self.set_in_layout(False)

    def draw(self, renderer: Any) -> None:
        ax: Any = self.axes
        unit = renderer.points_to_pixels(1.0)
        points = ax.transData.transform([own.xy for own in self.tags]) / unit
        halves = np.array([own.get_window_extent(renderer).size for own in self.tags]) / (2 * unit)
        frame, spots = ax.bbox.get_points() / unit, ax.transData.transform(self.spots) / unit
        places = _clear_places(points, halves + _MARGIN, self.sides, spots, frame)
        for own, offset in zip(self.tags, places - points, strict=True):
            own.set_position(offset)
        # A leader runs to the edge of a tag that has left its point.
        ends = np.clip(points, places - halves, places + halves)
        is_far = np.hypot(*(ends - points).T) > (2 if self.sides is None else 7)
        is_far &= ((frame[0] <= points) & (points <= frame[1])).all(axis=1)
        leaders = list(np.stack([points, ends], axis=1)[is_far] * unit)
        lines = LineCollection(leaders, colors="0.2", lw=0.5, transform=IdentityTransform())
        lines.set_figure(ax.figure)
        lines.draw(renderer)


def _clear_places(
    points: np.ndarray,
    halves: np.ndarray,
    sides: np.ndarray | None,
    spots: np.ndarray,
    frame: np.ndarray,
) -> np.ndarray:
    """For each box in turn, the nearest centre in the ``frame`` where it covers least."""
    places = np.empty_like(points)
    for i, (point, half) in enumerate(zip(points, halves, strict=True)):
        taken, taken_halves = np.r_[places[:i], spots], np.r_[halves[:i], np.full_like(spots, 1.5)]
        side = 1j if sides is None else np.exp(1j * np.angle(sides[i]))
        turns = np.c_[(side * _TURNS).real, (side * _TURNS).imag]
        to_edge = 0 if sides is None else 1 / np.max(np.abs(turns) / (half + 2), axis=1)
        offsets = (_REACHES[:, None] + to_edge)[..., None] * turns
        tried = np.minimum(np.maximum(point + offsets, frame[0] + half), frame[1] - half)
        depths = half + taken_halves - np.abs(tried[:, :, None] - taken)
        covered = np.clip(depths, 0, 2 * taken_halves).prod(axis=-1).sum(axis=-1)
        costs = 20 * covered + _REACHES[:, None] + 5 * np.abs(np.angle(_TURNS))
        places[i] = tried.reshape(-1, 2)[costs.argmin()]
    return places

"""Axes, colours and text. Users' names are drawn as typed, never as TeX."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mvarray._extras import require
from mvarray._text import printable, shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes

AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
MOST_MARKERS = 50
MOST_NAMED_GROUPS = 20
MOST_TICK_NAMES = 60
MARK_COLOR, GUIDE_COLOR = "tab:red", "0.45"


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    return require("matplotlib.pyplot", "Plotting").subplots(layout="constrained")[1]


def label_text(name: Any, most: int = 32) -> str:
    return shortened(printable(str(name)), most)


def palette(count: int) -> np.ndarray:
    """RGBA colours (count, 4). After twenty they repeat."""
    from matplotlib import colormaps

    pairs = colormaps["tab20"](np.arange(20))
    return np.concatenate([pairs[0::2], pairs[1::2]])[np.arange(count) % 20]


def name_ticks(axis: Any, names: Sequence[Any], *, roomy: int, **style: Any) -> None:
    """A name at 0, 1, 2 and so on. More than ``roomy`` get smaller type."""
    if len(names) > roomy:
        style["fontsize"] = max(5, 10 * roomy / len(names))
    axis.set_ticks(range(len(names)), [label_text(name) for name in names], **AS_TYPED, **style)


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
        **options,
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=label_text(name), **AS_TYPED)


def mark_choice(ax: Axes, x: float, y: float, text: str) -> Any:
    return ax.plot(x, y, "o", ms=13, mew=1.8, mfc="none", color=MARK_COLOR, label=text)[0]

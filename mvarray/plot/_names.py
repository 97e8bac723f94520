"""Users' names, fitted to the room that there is. They are drawn as typed, never as TeX."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from mvarray._text import printable, shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes

AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
LETTER_WIDTH, LINE_HEIGHT = 0.56, 1.2
"""As parts of the type's size."""
SMALLEST_TYPE = 5.0
_TYPE_SIZES = (10, 9, 8, 7, 6, SMALLEST_TYPE)
_MOST_LINES = 4
_LINES_BETWEEN_NAMES = 0.35
_MOST_NAMED_ROWS = 150
_PAGE_HEIGHT = 650


class Room(NamedTuple):
    """In points."""

    width: float
    height: float


def label_text(name: Any, most: int = 32) -> str:
    return shortened(printable(str(name)), most)


def wrapped(name: Any, width: int, n_lines: int) -> str:
    """A name that is too long loses its middle, as a survey's questions often begin alike."""
    whole = text = printable(str(name))
    if len(whole) <= width:
        return whole
    kept = min(len(whole), width * n_lines)
    while len(text) > 2 * width * n_lines or len(lines := textwrap.wrap(text, width)) > n_lines:
        kept -= 1
        start, end = whole[: kept // 2], whole[len(whole) - (kept + 1) // 2 :]
        text = re.sub(r" \S{0,10}$", " ", start) + "…" + re.sub(r"^\S{0,10} ", " ", end)
    return "\n".join(lines)


def room_of_names(names: Sequence[str]) -> Room:
    """What a column of these names would like. If it outgrows a page, its lines get longer."""
    if len(names) > _MOST_NAMED_ROWS:
        return Room(100, 400)
    longest = max(len(printable(str(name))) for name in names)
    for size, width in ((9, 40), (8, 60), (7, 75), (7, 120)):
        n_lines = min(_MOST_LINES, max(len(wrapped(x, width, 99).split("\n")) for x in names))
        between = 0.15 if size == 7 and n_lines == 1 else _LINES_BETWEEN_NAMES + 0.05
        height = len(names) * size * LINE_HEIGHT * (n_lines + between)
        if height <= _PAGE_HEIGHT:
            break
    return Room(LETTER_WIDTH * size * (min(longest, width) + 1), height)


def name_rows(ax: Axes, names: Sequence[str], room: Room) -> None:
    """Name the rows 0, 1, 2 and so on, in the largest type that leaves the names whole."""
    step = math.ceil(len(names) * SMALLEST_TYPE / room.height)
    if step > 1:
        step = math.ceil(len(names) * 10 / room.height)
        ax.set_ylabel(f"Variable (one in {step} is named)")
    shown, pitch = [printable(str(x)) for x in names[::step]], room.height * step / len(names)
    word = max((len(x) for name in shown for x in name.split() if len(x) <= 40), default=0)
    for size in _TYPE_SIZES:
        width = max(20, int(room.width / (LETTER_WIDTH * size)))
        fitting = pitch / (LINE_HEIGHT * size)
        n_lines = min(_MOST_LINES, max(int(fitting >= 1), int(fitting - _LINES_BETWEEN_NAMES)))
        if (
            n_lines
            and word <= width
            and all(len(textwrap.wrap(x, width)) <= n_lines for x in shown)
        ):
            break
    texts = [wrapped(name, width, max(1, n_lines)) for name in shown]
    ax.set_yticks(range(0, len(names), step), texts, fontsize=size, linespacing=1.0, **AS_TYPED)


def name_ticks(axis: Any, names: Sequence[Any], *, roomy: int, **style: Any) -> None:
    """A name at 0, 1, 2 and so on. More than ``roomy`` get smaller type."""
    if len(names) > roomy:
        style["fontsize"] = max(SMALLEST_TYPE, 10 * roomy / len(names))
    axis.set_ticks(range(len(names)), [label_text(name) for name in names], **AS_TYPED, **style)
